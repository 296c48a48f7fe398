"""Calling a user's allocator so that it can change nothing, and verifying what it answers."""

import copy
import operator
import reprlib
from collections.abc import Callable, Sequence
from typing import Any, get_args

from orchestrator.allocators.loading import describe, import_function, place_of, tidy
from orchestrator.allocators.read_only import ADVICE, ReadOnlyLedger
from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger, members_for
from orchestrator.model.network import Network
from orchestrator.model.plan import Constraint, Placement, Rejection, Step, step_on
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.migration.instance_ids import InstanceIds
from orchestrator.placement.online import AllocatorError

_CONSTRAINTS = tuple(each for each in get_args(Constraint) if each != "allocator")


class _WrongAnswerError(Exception):
    """What the allocator did, worded to follow its name."""


class CheckedAllocator:
    """A user's function, as an allocator that is right or else raises AllocatorError."""

    def __init__(self, name: str, function: Callable[..., Any] | None = None) -> None:
        """Without `function`, import what `name` names, or raise BadInputError."""
        self.name = name
        self._function = function or import_function(name)
        self._copied: _NetworkCopy | None = None

    def __call__(self, chain: Chain, ledger: Ledger) -> Placement | Rejection:
        if self._copied is None or not self._copied.stands_for(ledger.network):
            self._copied = _NetworkCopy(ledger.network)
        view = ReadOnlyLedger(ledger, self._copied.network)
        try:
            answer = self._function(copy.copy(chain), view)
            if part := view.changed() or self._copied.changed():
                raise _WrongAnswerError(f"changed ledger.{part}; {ADVICE}")
            return _verified(answer, chain, ledger)
        except _WrongAnswerError as error:
            cause = tidy(str(error)) + place_of(self._function)
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # Also SystemExit.
            cause = f"raised {describe(error)}"
        raise AllocatorError(self.name, cause)


class _NetworkCopy:
    """The network that the allocator sees. It is the same object from call to call."""

    def __init__(self, original: Network) -> None:
        self._original, self.network = original, copy.deepcopy(original)
        self._tables = {
            name: dict(value) if isinstance(value, dict) else value
            for name, value in vars(self.network).items()
        }

    def stands_for(self, network: Network) -> bool:
        return network is self._original and not self.changed()

    def changed(self) -> str | None:
        now = vars(self.network)
        return next((f"network.{k}" for k, v in self._tables.items() if now.get(k) != v), None)


def _verified(answer: object, chain: Chain, ledger: Ledger) -> Placement | Rejection:
    """Return the answer, made again from plain values that the allocator has no hold on."""
    if not isinstance(answer, Placement | Rejection):
        raise _WrongAnswerError(f"returned {reprlib.repr(answer)}, not a Placement or a Rejection")
    if not isinstance(answer.chain, Chain) or answer.chain.id != chain.id:
        other = answer.chain.id if isinstance(answer.chain, Chain) else answer.chain
        raise _WrongAnswerError(f"answered for {reprlib.repr(other)}, not for the chain it got")
    if answer.chain != chain:
        raise _WrongAnswerError("answered for a changed copy of the chain")
    if isinstance(answer, Rejection):
        if answer.constraint not in _CONSTRAINTS:
            raise _WrongAnswerError(
                f"rejected the chain for {reprlib.repr(answer.constraint)}, "
                f"which is none of {', '.join(_CONSTRAINTS)}"
            )
        constraint = _CONSTRAINTS[_CONSTRAINTS.index(answer.constraint)]
        return Rejection(chain, tidy(_text(answer.reason, "reason")), constraint)

    path, links = _texts(answer.path, "path"), _texts(answer.links, "links")
    steps = tuple(_step(each, ledger) for each in _items(answer.steps, "steps"))
    placement = Placement(chain, path, links, steps)
    if faults := placement_faults(placement, ledger) or _needless_spreads(placement, ledger):
        raise _WrongAnswerError(f"gave a placement that the verifier refuses: {faults[0]}")
    if ledger.rule_set.pooled:
        return placement
    # Ids reach drivers and the store, and none may be used twice. So the ledger names new ones.
    running = (id for step in steps for id in step.instances if id in ledger.instances)
    return InstanceIds(list(running), ledger).rename(placement)


def _step(step: object, ledger: Ledger) -> Step:
    if not isinstance(step, Step):
        raise _wrong_type("steps", step, "a Step")
    try:
        hop = int(operator.index(step.hop))
    except TypeError:
        raise _wrong_type("hop", step.hop, "a whole number") from None
    instances = () if ledger.rule_set.pooled else _texts(step.instances, "instance")
    return step_on(_text(step.function, "function"), hop, instances)


def _needless_spreads(placement: Placement, ledger: Ledger) -> list[str]:
    """The controller looks for select groups only where the load calls for them."""
    return [
        f"{step.function} is spread over {len(step.instances)} instances; its load needs {needed}"
        for step in placement.steps
        for needed in [members_for(placement.chain, ledger.network.functions[step.function])]
        if len(step.instances) > needed
    ]


def _items(value: object, field: str) -> Sequence[object]:
    if not isinstance(value, tuple | list):
        raise _wrong_type(field, value, "a tuple")
    return value


def _texts(value: object, field: str) -> tuple[str, ...]:
    return tuple(_text(each, field) for each in _items(value, field))


def _text(value: object, field: str) -> str:
    if not isinstance(value, str):
        raise _wrong_type(field, value, "a string")
    return str.__str__(value)  # A plain copy, if it is of a subclass such as NumPy's.


def _wrong_type(field: str, value: object, wanted: str) -> _WrongAnswerError:
    return _WrongAnswerError(f"gave {reprlib.repr(value)} in `{field}`, where {wanted} belongs")
