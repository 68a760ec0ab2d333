"""What a user's own code costs in time and memory: `python -m benchmarks.functions`.

The trial is simulated. Memory is read from /proc, so this needs Linux.
"""

import gc
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxtrials as jt

level, noise, later_noise = np.random.default_rng(0).normal(size=(3, 1000))
X = 2 * level + noise
TRIAL = jt.Trial(x=X, y=2 * level + later_noise - (X > 1), allocation=jt.above(1))
COMPILATIONS: list[float] = []


class Own(jt.Model):
    """y - x^power has one mean on the standard treatment."""

    power: int = 1

    def start(self, data: Any) -> Any:
        return {"level": 0.0, "effect": 0.0}

    def equations(self, params: Any, data: Any) -> Any:
        residual = data.y - jnp.tanh(data.x) ** self.power - params["level"]
        return [~data.treated * residual, data.treated * (residual - params["effect"])]


class Ramp(eqx.Module):
    """A u of one's own."""

    rate: float

    def __call__(self, z: Any) -> Any:
        return -jnp.expm1(-self.rate * z)


def warm_fits() -> None:
    """Print the least time of 1,000 fits of each model, made anew, and the programs compiled."""
    models: dict[str, Callable[[], jt.Model]] = {
        "built in": jt.NormalUV,
        "a lambda": lambda: jt.NormalUV(u=lambda z: (z, z**2)),
        "a module as u": lambda: jt.NormalUV(u=Ramp(1.0), sigma=1),
        "a model of one's own": Own,
    }
    print("| Model | Least ms | Compiled in the first fit | In 999 more |\n|---|---|---|---|")
    for name, make in models.items():
        times, counts = [], [len(COMPILATIONS)]
        for _ in range(1000):
            start = time.perf_counter()
            jt.fit(make(), TRIAL)
            times.append(time.perf_counter() - start)
            counts.append(len(COMPILATIONS))
        first, later = counts[1] - counts[0], counts[-1] - counts[1]
        print(f"| {name} | {1000 * min(times):.2f} | {first} | {later} |", flush=True)


def plateau(count: int = 120) -> None:
    """Print the memory as ever more functions and models are fitted, each a new program."""
    print("\n| Different functions | Memory maps | Resident MB |\n|---|---|---|")
    for k in range(1, count + 1):
        if k % 4:
            jt.fit(jt.NormalUV(lambda z, k=k: jax.nn.relu(z) + jnp.tanh(z) ** k, sigma=1), TRIAL)
        else:
            jt.fit(Own(k), TRIAL)
        if k % 15 == 0:
            gc.collect()
            maps = Path("/proc/self/maps").read_text().count("\n")
            resident = Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]
            print(f"| {k} | {maps} | {int(resident) // 1024} |", flush=True)


def _count(event: str, duration: float, **_: Any) -> None:
    if event.endswith("backend_compile_duration"):
        COMPILATIONS.append(duration)


if __name__ == "__main__":
    jax.monitoring.register_event_duration_secs_listener(_count)
    warm_fits()
    plateau()
