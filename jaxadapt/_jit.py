"""How the core is compiled: `jax.jit`, with checks of its arguments' values."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from ._arrays import shardable
from ._checks import Rule, is_traced

T = TypeVar("T")

_FOLDED = 1024  # entries; XLA takes long to work out what follows from a larger constant
_probe = jax.jit(lambda: True)


def is_eager(*trees: Any) -> bool:
    """Whether nothing is being traced, so that the values of `trees` and of results are known."""
    return not (is_traced(trees) or is_traced(_probe()))


def _has_values(tree: Any) -> bool:
    """As `is_eager`, but true also under a bare `grad` or `jvp`, which carries its values along."""
    tracers = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer))
    return all(x.to_concrete_value() is not None for x in tracers) and is_eager()


def compiler_options(scans: bool) -> dict[str, Any]:
    """On CPUs these compile in a third of the time, and the passes then take a tenth longer.

    A program that `scans` stays on one core, since its steps are too short to share.
    """
    options: dict[str, Any] = {}
    if jax.default_backend() != "cpu":
        return options
    if jax.__version_info__ < (0, 11):  # XLA refuses options that it does not know
        options |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
    if scans:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    if scans and not jax.config.read("jax_disable_most_optimizations"):
        options |= {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
    return options


def _spoiled(fine: Bool[Array, ""], leaf: Array) -> Array:
    if jnp.issubdtype(leaf.dtype, jnp.floating):  # a product, so that gradients are NaN as well
        return leaf * jnp.where(fine, 1, jnp.nan).astype(leaf.dtype)
    return leaf


def _opaque(argument: Any) -> Any:
    """Keeps the compiler off a model that the caller's jitted function closes over."""
    if not isinstance(argument, eqx.Module):
        return argument
    hide = jax.lax.optimization_barrier
    return jax.tree.map(lambda x: hide(x) if jnp.size(x) > _FOLDED else x, argument)


@dataclasses.dataclass(eq=False)
class Jitted:
    """What `jitted` returns. It is no closure, since `jax.vmap` would copy a closure's `lower`."""

    function: Callable
    static: Sequence[str]
    rules: Mapping[str, Rule]
    scans: bool
    staged: bool

    def __post_init__(self) -> None:
        function = self.function

        @functools.wraps(function)
        def hidden(*arguments: Any, **named: Any) -> Any:
            return function(*map(_opaque, arguments), **{k: _opaque(x) for k, x in named.items()})

        self.traced = jax.jit(shardable(hidden), static_argnames=self.static)
        self.__signature__ = inspect.signature(function)
        functools.update_wrapper(self, function, updated=())

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        given = self.__signature__.bind(*arguments, **named).arguments
        fine: Any = True
        for name, rule in self.rules.items():
            if given.get(name) is not None:
                fine &= rule(name, given[name], given)
        if self.staged and _has_values(given):
            result = self.function(**given)
        elif is_eager(given):
            result = self.launch(given)
        else:
            result = self.traced(**given)
        return result if fine is True else jax.tree.map(functools.partial(_spoiled, fine), result)

    @functools.cached_property
    def _alone(self) -> Callable:
        options = compiler_options(scans=True)
        return jax.jit(self.traced, static_argnames=self.static, compiler_options=options)

    def launch(self, given: dict[str, Any]) -> Any:
        """Run it as a program of its own. Only such a program can have compiler options."""
        return (self._alone if self.scans else self.traced)(**given)

    def __getattr__(self, name: str) -> Any:
        if name not in ("lower", "trace", "eval_shape", "clear_cache"):
            raise AttributeError(name)
        return getattr(self.traced, name)

    def __reduce__(self) -> str:
        return self.__name__


def jitted(
    *static: str,
    scans: bool = False,
    staged: bool = False,
    **rules: Rule,
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` with `static` arguments, and a rule for each argument whose values can be wrong.

    A function that `scans` is a pass over speech, and has its own `compiler_options`. One that is
    `staged` is made of jitted parts, and runs them one by one whenever its values are known.
    """
    return lambda function: Jitted(function, static, rules, scans, staged)


@jitted()
def row(tree: T, index: ArrayLike) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)
