"""The project file and the files that it names, read, checked and written. Private."""
