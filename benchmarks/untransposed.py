"""What a fault costs the engine on the 39-bus grid with six stations, with untransposed lines and with ideal ones."""

import time

import numpy as np
from _live import Row, faulted_second

from wabp.engine.engine import Engine
from wabp.examples import study_setup
from wabp.measure.metering import Metering
from wabp.simulate import ALL_EFFECTS, Scenario, Simulator

FAULTS, REPEATS = 40, 3


def _cpu_ms(simulator: Simulator, scenario: Scenario) -> float:
    snapshots = simulator.run(scenario).snapshots()

    def once() -> float:
        engine, started_s = Engine(simulator.metering, lambda _: None), time.process_time()
        for snapshot in snapshots:
            engine.step(snapshot)
        engine.finish()
        return 1000 * (time.process_time() - started_s)

    return min(once() for _ in range(REPEATS))


def _fault_cost_ms(simulator: Simulator) -> float:
    """The mean over breaker failures on lines drawn by lot, less what a quiet second costs."""
    faulted = [_cpu_ms(simulator, faulted_second(simulator.metering.setup, number)) for number in range(FAULTS)]
    return float(np.mean(faulted)) - _cpu_ms(simulator, Scenario(duration_s=1))


def measure() -> list[Row]:
    metering = Metering(study_setup("six-stations"))
    real_ms, ideal_ms = (_fault_cost_ms(Simulator(metering, 1, effects=effects)) for effects in (ALL_EFFECTS, ()))
    return [
        (
            "Cost of a fault on six stations: untransposed lines and real instruments against ideal ones",
            f"{real_ms / ideal_ms:.2f} times ({real_ms:.0f} against {ideal_ms:.0f} ms)",
            "at most 1.3 times",
            real_ms <= 1.3 * ideal_ms,
        )
    ]


if __name__ == "__main__":
    print(*measure(), sep="\n")
