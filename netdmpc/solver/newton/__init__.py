"""The weights D for the exact metric, which follow the bounds and make each iteration a Newton step."""
