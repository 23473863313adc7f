"""The process that simulates one plant for several sites. Private."""
