"""For the metrics that only bound the dual Hessian: proximal weights, momentum and when to stop."""
