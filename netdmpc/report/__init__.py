"""From a run folder to arrays and plots. Private."""
