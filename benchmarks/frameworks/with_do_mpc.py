import casadi
import do_mpc

from benchmarks.frameworks.plant import COUNT, DAMPER, HORIZON, MOST_FORCE, SAMPLE_TIME, SPRING


class Control:
    def __init__(self):
        model = do_mpc.model.Model("discrete")
        p = model.set_variable("_x", "p", (COUNT, 1))
        v = model.set_variable("_x", "v", (COUNT, 1))
        u = model.set_variable("_u", "u", (COUNT, 1))
        pull = SPRING * casadi.diff(casadi.vertcat(0, p, 0), 2)
        model.set_rhs("p", p + SAMPLE_TIME * v)
        model.set_rhs("v", v + SAMPLE_TIME * (pull - DAMPER * v + u))
        model.setup()
        self.mpc = mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, SAMPLE_TIME
        mpc.settings.supress_ipopt_output()
        mpc.set_objective(lterm=casadi.sumsqr(casadi.vertcat(p, v, u)), mterm=casadi.DM(0))
        mpc.set_rterm(u=0)
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -MOST_FORCE, MOST_FORCE
        mpc.setup()
        mpc.set_initial_guess()

    def step(self, x):
        return self.mpc.make_step(x.T.reshape(-1, 1)).ravel()
