"""The physical side of a closed loop: simulated plants, and links to real ones."""

from plant_sim._linear import LinearPart, LinearPlant
from plant_sim._ode import OdePlant
from plant_sim._opcua import OpcUaPlant
from plant_sim._plant import DeadTime, Noise, Plant, WriteError
from plant_sim._tank import QuadrupleTank

__all__ = [
    "DeadTime",
    "LinearPart",
    "LinearPlant",
    "Noise",
    "OdePlant",
    "OpcUaPlant",
    "Plant",
    "QuadrupleTank",
    "WriteError",
]
