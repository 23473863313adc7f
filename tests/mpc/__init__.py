import sys

from tests.mpc import test_cases

# test_real_plants.py imports it by this name.
sys.modules["tests.test_cases"] = test_cases
