"""The paper's mathematics. No MPC and no sockets. Private."""
