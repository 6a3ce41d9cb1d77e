"""Ranks the parameters of an SEIR epidemic model, differentiating through its ODE solver."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.ode import odeint
from matplotlib import pyplot

import jaxdiag as jd
from examples import figures

INPUTS = {  # Illustrative ranges, not those of any one disease.
    "contact_rate": jd.Uniform(0.3, 0.5),
    "days": {"latent": jd.Triangular(2, 3, 6), "infectious": jd.TruncatedNormal(5, 0.7, 3, 8)},
    "first_cases": jd.LogNormal(-8, 0.5),
    "immune": jd.Uniform(0, 0.1),
}


def infected_by_day_90(p: dict[str, Any]) -> jax.Array:
    def rates(state: jax.Array, _: Any, p: dict[str, Any]) -> jax.Array:
        susceptible, exposed, infectious = state
        caught = p["contact_rate"] * susceptible * infectious
        ill, recovered = exposed / p["days"]["latent"], infectious / p["days"]["infectious"]
        return jnp.stack([-caught, caught - ill, ill - recovered])

    start = jnp.stack([1 - p["immune"] - p["first_cases"], 0, p["first_cases"]])
    # odeint's gradient solves backwards from each output time, which is unstable over long gaps.
    days = jnp.linspace(0, 90, 19)
    return start[0] - odeint(rates, start, days, p, rtol=1e-5, atol=1e-8)[-1, 0]


def analyse(num_samples: int = 2048) -> jd.Sensitivity:
    return jd.dgsm(
        infected_by_day_90,
        INPUTS,
        jax.random.key(0),
        num_samples=num_samples,
        sampling="sobol",
        groups={"durations": lambda p: p["days"]},
    )


def main() -> None:
    result = analyse()
    print(result)
    figure, ax = pyplot.subplots(figsize=(7, 3), layout="constrained")
    jd.plot.sensitivity(result, sobol=True, ax=ax).set_title("Share infected by day 90")
    figures.save(figure, "epidemic")


if __name__ == "__main__":
    main()
