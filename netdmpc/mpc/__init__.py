"""From the model to the solver's form, and back to an input. Private."""
