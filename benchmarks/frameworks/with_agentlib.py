from agentlib.utils.multi_agent_system import LocalMASAgency
from agentlib_mpc.models.casadi_model import (
    CasadiInput,
    CasadiModel,
    CasadiModelConfig,
    CasadiOutput,
    CasadiState,
)

from benchmarks.frameworks.plant import COUNT, DAMPER, HORIZON, MOST_FORCE, SAMPLE_TIME, SPRING


class MassConfig(CasadiModelConfig):
    inputs: list[CasadiInput] = [CasadiInput(name=name, value=0) for name in ("u", "left", "right")]
    states: list[CasadiState] = [CasadiState(name=name, value=0) for name in ("p", "v")]
    outputs: list[CasadiOutput] = [CasadiOutput(name="position")]


class Mass(CasadiModel):
    config: MassConfig

    def setup_system(self):
        self.p.ode = self.v
        self.v.ode = SPRING * (self.left - 2 * self.p + self.right) - DAMPER * self.v + self.u
        self.position.alg = self.p
        return self.create_combined_objective(self.create_sub_objective(self.p**2 + self.v**2 + self.u**2))


def agent(i, solver, settings):
    shared = {"left": i - 1, "position": i, "right": i + 1}
    admm = {
        "module_id": "admm",
        "type": "agentlib_mpc.admm_local",
        "optimization_backend": {
            "type": "casadi_admm",
            "model": {"type": {"file": __file__, "class_name": "Mass"}},
            "discretization_options": {"method": "multiple_shooting", "integrator": "euler"},
            "solver": solver,
        },
        "time_step": SAMPLE_TIME,
        "prediction_horizon": HORIZON,
        "sync_delay": 1e-5,
        "registration_period": 0,
        "states": [{"name": "p", "value": 0}, {"name": "v", "value": 0}],
        "controls": [{"name": "u", "value": 0, "lb": -MOST_FORCE, "ub": MOST_FORCE}],
        "inputs": [{"name": n, "value": 0} for n, j in shared.items() if not 0 <= j < COUNT],
        "couplings": [{"name": n, "alias": f"p{j}", "value": 0} for n, j in shared.items() if 0 <= j < COUNT],
    }
    return {"id": f"m{i}", "modules": [{"type": "local_broadcast"}, admm | settings]}


class Control:
    def __init__(self, solver, **settings):
        configs = [agent(i, solver, settings) for i in range(COUNT)]
        self.system = LocalMASAgency(agent_configs=configs, env={"rt": False})
        self.modules = [self.system.get_agent(f"m{i}").get_module("admm") for i in range(COUNT)]
        self.system.env.run(until=1e-6)

    def step(self, x):
        for module, (p, v) in zip(self.modules, x, strict=True):
            module.set("p", p)
            module.set("v", v)
        self.system.env.run(until=self.system.env.now + SAMPLE_TIME)
        return [module.get("u").value for module in self.modules]
