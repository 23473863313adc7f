"""The distributed Kalman filter. Private."""
