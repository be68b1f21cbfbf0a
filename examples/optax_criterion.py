"""The marginal likelihood of a Poisson mixed model as a JAX function, maximised by optax."""

import jax
import optax

import hlik

model = hlik.build_model("y ~ B + T + (1 | patient)", hlik.dataset("epilepsy"), family="poisson")
loglik, optimiser = hlik.criterion(model), optax.adam(optax.cosine_decay_schedule(0.1, 600))


@jax.jit
def step(coefficients, state):
    value, gradient = jax.value_and_grad(lambda c: -loglik(c))(coefficients)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(coefficients, updates), state, -value


with jax.enable_x64(True):
    coefficients = loglik.start
    state = optimiser.init(coefficients)
    for _ in range(600):
        coefficients, state, value = step(coefficients, state)
    print(f"optax: {value:.4f} at", {name: each.round(4) for name, each in coefficients.items()})

print(hlik.fit(model, reml=False).summary())
