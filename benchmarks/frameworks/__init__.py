"""One plant through netdmpc, do-mpc and AgentLib-MPC's ADMM, each written as its users would."""
