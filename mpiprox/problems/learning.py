"""Classification and regression on a data file whose rows are dealt out to the users."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from mpiprox.arrays import Floats
from mpiprox.errors import InputError
from mpiprox.operators.calculus import Scaled, Sum
from mpiprox.operators.losses import AbsoluteDeviation, Hinge, Logistic
from mpiprox.operators.objective import Objective
from mpiprox.operators.quadratics import LeastSquares
from mpiprox.operators.separable import ElasticNet, Separable, WeightedL1
from mpiprox.operators.simple_sets import Box
from mpiprox.operators.slabs import Slabs
from mpiprox.problems.model import LinearModel
from mpiprox.problems.problem import DEFAULT_USERS, Problem, ProblemOnRows, User, share_of
from mpiprox.readers.cells import Label, as_label
from mpiprox.readers.examples import Examples
from mpiprox.readers.limits import require_room
from mpiprox.readers.once import current_courier, once
from mpiprox.readers.options import DataOptions

Bound = float | list[float] | None
_POSITIVE_WORDS = {"yes", "y", "t", "positive", "pos", "present", "+"}


def svm(
    data: Path,
    users: int = DEFAULT_USERS,
    C: float = 1,
    test: Path | None = None,
    positive: str | float | None = None,
    standardise: bool = False,
    slack: bool = True,
    **options: Unpack[DataOptions],
) -> Problem:
    """Minimise ‖w‖²/2 + C Σ max(0, 1 − y_r (⟨w, a_r⟩ + b)); x = (w, b).

    With `slack`, each row is a set y_r (⟨w, a_r⟩ + b) ≥ 1 − ξ_r and costs C |ξ_r|; x = (w, b, ξ).
    A negative ξ_r never helps, so ξ ≥ 0 needs no constraint of its own.
    """
    if C <= 0:
        raise InputError(f"C is {C}; it must be positive")
    classes = _Classes(data, users, options, test, positive, standardise)
    train = classes.train
    n, p = train.rows, train.features
    d = p + 1 + n if slack else p + 1
    square = np.where(np.arange(d) < p, 1 / users, 0)

    def with_losses(i: int) -> User:
        features, labels = train.take(*share_of(i, users, n))
        loss = Hinge(_with_ones(features), classes.signs(labels))
        return User(Sum([Scaled(loss, C), Separable(square=square)]), start=np.zeros(d))

    def with_slacks(i: int) -> User:
        import scipy.sparse

        first, end = share_of(i, users, n)
        features, labels = train.take(first, end)
        prices = np.zeros(d)
        prices[p + 1 :][first:end] = C
        signs = scipy.sparse.diags_array(classes.signs(labels))
        margins = signs @ _with_ones(scipy.sparse.csr_array(features))
        rows = scipy.sparse.hstack([margins, scipy.sparse.eye_array(end - first, n, k=first)])
        return User(Separable(a=prices, square=square), Slabs(rows, 1, np.inf), start=np.zeros(d))

    def metrics(x: Floats) -> dict[str, float]:
        penalty = float(x[:p] @ x[:p] / 2)
        return classes.metrics(x, lambda margin: C * np.maximum(1 - margin, 0), penalty)

    return ProblemOnRows(
        users,
        d,
        with_slacks if slack else with_losses,
        examples=train,
        rows_of=lambda i: share_of(i, users, n),
        metrics=metrics,
        summary=classes.summary,
        bytes_per_user=32 * d + 24 * train.entries // users,
        names=_names(train, True) + [f"slack {row}" for row in range(1, d - p)],
        model=classes.model,
    )


def logistic(
    data: Path,
    users: int = DEFAULT_USERS,
    l2: float = 1,
    l1: float = 0,
    test: Path | None = None,
    positive: str | float | None = None,
    standardise: bool = False,
    **options: Unpack[DataOptions],
) -> Problem:
    """Minimise Σ log(1 + exp(−y_r (⟨w, a_r⟩ + b))) + l2 ‖w‖²/2 + l1 ‖w‖₁; x = (w, b).

    Every user has an equal share of the penalties.
    """
    for name, weight in ("l2", l2), ("l1", l1):
        if weight < 0:
            raise InputError(f"{name} is {weight}; it must not be negative")
    classes = _Classes(data, users, options, test, positive, standardise)
    train, p = classes.train, classes.train.features
    on_w = np.append(np.ones(p), 0)
    penalty = ElasticNet(l1 / users * on_w, l2 / users * on_w)

    def user(i: int) -> User:
        features, labels = train.take(*share_of(i, users, train.rows))
        loss = Logistic(_with_ones(features), classes.signs(labels))
        return User(Sum([loss, penalty]), start=np.zeros(p + 1))

    def metrics(x: Floats) -> dict[str, float]:
        return classes.metrics(x, lambda margin: np.logaddexp(0, -margin), users * penalty.value(x))

    return ProblemOnRows(
        users,
        p + 1,
        user,
        examples=train,
        rows_of=lambda i: share_of(i, users, train.rows),
        metrics=metrics,
        summary=classes.summary,
        bytes_per_user=32 * train.entries // users,
        names=_names(train, True),
        model=classes.model,
    )


class _Classes:
    """Training rows with labels ±1, and perhaps test rows."""

    def __init__(
        self,
        data: Path,
        users: int,
        options: DataOptions,
        test: Path | None,
        positive: str | float | None,
        standardise: bool,
    ) -> None:
        self.train = train = _examples(data, users, options, True, standardise)
        self._positive = _positive_class(train, positive)
        self._files = {"training": train}
        # Only root works out the metrics.
        if test is not None and current_courier().is_root:
            self._files["test"] = _test_examples(test, options, train)
            if positive is None and (new := set(self._files["test"].classes) - set(train.classes)):
                raise InputError(f"{test}: the label {new.pop()!r} is not in the training file")
        self.summary = f"{_summary(self.train)}, positive class {_shown(self._positive)}"
        spelling, others = train.labels[self._positive], set(train.labels) - {self._positive}
        negative = train.labels[others.pop()] if len(others) == 1 else f"not {_shown(spelling)}"
        self.model = _model(self.train, True, (negative, spelling))

    def signs(self, targets: Floats, file: str = "training") -> Floats:
        is_positive = np.array([label == self._positive for label in self._files[file].classes])
        return np.where(is_positive[targets.astype(np.int64)], 1.0, -1.0)

    def metrics(
        self, x: Floats, loss: Callable[[Floats], Floats], penalty: float
    ) -> dict[str, float]:
        """`loss` is a function of the margins y (⟨w, a⟩ + b)."""
        p, found = self.train.features, {"objective": float(penalty)}
        for name, examples in self._files.items():
            right = 0
            for predicted, labels in _predictions(examples, x[:p], x[p]):
                signs = self.signs(labels, name)
                right += int(((predicted > 0) == (signs > 0)).sum())
                if examples is self.train:
                    found["objective"] += float(loss(signs * predicted).sum())
            found[f"{name} accuracy"] = right / examples.rows
        return found


def lasso(
    data: Path,
    users: int = DEFAULT_USERS,
    penalty: float = 1,
    intercept: bool = True,
    lower: Bound = None,
    upper: Bound = None,
    standardise: bool = False,
    **options: Unpack[DataOptions],
) -> Problem:
    """Minimise ‖A w + b − y‖²/2 + penalty ‖w‖₁ with w within the bounds; x = (w, b)."""
    if penalty < 0:
        raise InputError(f"penalty is {penalty}; it must not be negative")
    examples = _examples(data, users, options, False, standardise)
    fit = _Regression(examples, users, intercept, lower, upper)
    norm = WeightedL1(fit.padded(penalty, 0))

    # The last user holds the penalty and no rows, so that every prox has a closed form.
    fit.holders = max(users - 1, 1)

    def objective(i: int) -> Objective:
        if users == 1:
            return Sum([LeastSquares(*fit.rows(0)), norm])
        return norm if i == users - 1 else LeastSquares(*fit.rows(i))

    return fit.problem(objective, lambda errors: float(errors @ errors) / 2, norm)


def lad(
    data: Path,
    users: int = DEFAULT_USERS,
    intercept: bool = True,
    lower: Bound = None,
    upper: Bound = None,
    standardise: bool = False,
    **options: Unpack[DataOptions],
) -> Problem:
    """Minimise ‖A w + b − y‖₁ with w within the bounds; x = (w, b)."""
    examples = _examples(data, users, options, False, standardise)
    fit = _Regression(examples, users, intercept, lower, upper)

    def objective(i: int) -> Objective:
        return AbsoluteDeviation(*fit.rows(i))

    return fit.problem(objective, lambda errors: np.abs(errors).sum(), Separable())


def _examples(
    data: Path, users: int, options: DataOptions, words: bool, standardise: bool
) -> Examples:
    return once(_read, (Examples,), data, users, options, words, standardise)


def _read(data: Path, users: int, options: DataOptions, words: bool, standardise: bool) -> Examples:
    from mpiprox.readers.data_files import open_examples

    examples = open_examples(data, options, words=words)
    rows, features = examples.rows, examples.features
    # Before anything of that length is made: every rank holds the names, and a user a few vectors.
    per_feature = 100 * current_courier().ranks + 32 * users + 8 * rows * standardise
    require_room(features * per_feature, f"{data}: {features:,} features for {users} users")
    return examples.standardised_by_own() if standardise else examples


class _Regression:
    def __init__(
        self, examples: Examples, users: int, intercept: bool, lower: Bound, upper: Bound
    ) -> None:
        #: The first `holders` users share the rows.
        self.users = self.holders = users
        self.examples, self.intercept, self.sets = examples, intercept, []
        if lower is not None or upper is not None:
            low, high = (-np.inf if lower is None else lower), (np.inf if upper is None else upper)
            self.sets = [Box(self.padded(low, -np.inf), self.padded(high, np.inf))]

    def padded(self, values: float | list[float], for_intercept: float) -> Floats:
        count = self.examples.features
        if isinstance(values, list) and len(values) != count:
            raise InputError(f"{count} features need as many bounds, not {len(values)}")
        return np.append(np.full(count, values), [for_intercept] * self.intercept)

    def rows(self, i: int) -> tuple[Any, Floats]:
        features, targets = self.examples.take(*share_of(i, self.holders, self.examples.rows))
        return _with_ones(features) if self.intercept else features, targets

    def problem(
        self,
        objective: Callable[[int], Objective],
        loss: Callable[[Floats], float],
        penalty: Objective,
    ) -> Problem:
        examples, users, p = self.examples, self.users, self.examples.features
        d = p + self.intercept

        def metrics(x: Floats) -> dict[str, float]:
            pieces = _predictions(examples, x[:p], x[p:].sum())
            return {"objective": sum(loss(got - y) for got, y in pieces) + penalty.value(x)}

        def rows_of(i: int) -> tuple[int, int] | None:
            return share_of(i, self.holders, examples.rows) if i < self.holders else None

        return ProblemOnRows(
            users,
            d,
            lambda i: User(objective(i), self.sets, start=np.zeros(d)),
            examples=examples,
            rows_of=rows_of,
            metrics=metrics,
            summary=_summary(examples),
            bytes_per_user=32 * examples.entries // users,
            names=_names(examples, self.intercept),
            model=_model(examples, self.intercept),
        )


def _with_ones(features: Any) -> Any:
    ones = np.ones((features.shape[0], 1))
    if isinstance(features, np.ndarray):
        return np.hstack([features, ones])
    import scipy.sparse

    return scipy.sparse.hstack([features, ones], format="csr")


def _predictions(examples: Examples, w: Floats, b: float) -> Iterator[tuple[Floats, Floats]]:
    # A LIBSVM test file may end at another feature than the training file.
    w = np.append(w, np.zeros(examples.features))[: examples.features]
    for features, labels in examples.pieces():
        yield features @ w + b, labels


def _names(examples: Examples, intercept: bool) -> list[str]:
    """Features without headings are w1, w2, …, or numbered as in their LIBSVM file."""
    first = 1 if examples.first_index is None else examples.first_index
    names = list(examples.names) or [f"w{first + j}" for j in range(examples.features)]
    return [*names, "intercept"] if intercept else names


def _model(
    examples: Examples, intercept: bool, labels: tuple[Label, Label] | None = None
) -> LinearModel:
    headed, moments = bool(examples.names), examples.standardised_by
    return LinearModel(examples.features, intercept, headed, labels, moments)


def _summary(examples: Examples) -> str:
    return f"{examples.rows} rows, {examples.features} features, {examples.summary}"


def _shown(label: Label) -> str:
    return label if isinstance(label, str) else f"{label:g}"


def _positive_class(train: Examples, positive: str | float | None) -> Label:
    labels = sorted(
        train.labels, key=lambda label: (label in _POSITIVE_WORDS, isinstance(label, str), label)
    )
    listed = ", ".join(map(_shown, labels[:6])) + ", …" * (len(labels) > 6)
    if positive is not None and as_label(str(positive)) not in labels:
        raise InputError(f"{train.path}: no row has the label {positive!r}; there are {listed}")
    if len(labels) == 1 or (len(labels) > 2 and positive is None):
        choice = "`target` chooses the column, and " if train.has_choices else ""
        raise InputError(
            f"{train.path}: a classifier needs two labels, but found {listed} ({train.summary}); "
            f"{choice}`positive` sets one class against the rest"
        )
    return labels[-1] if positive is None else as_label(str(positive))


def _test_examples(path: Path, options: DataOptions, train: Examples) -> Examples:
    from mpiprox.readers.data_files import open_examples

    test = open_examples(path, options, words=True, like=train)
    theirs, ours = ([name.casefold() for name in file.names] for file in (test, train))
    differs = test.features != train.features or (theirs and ours and theirs != ours)
    # A LIBSVM file ends at the last feature that it uses.
    if differs and None in (test.first_index, train.first_index):
        raise InputError(
            f"{test.path} has the features {test.names or test.features}, but {train.path} has "
            f"{train.names or train.features}"
            + ("; `features` chooses them by name" if theirs and ours else "")
        )
    return test if train.standardised_by is None else test.standardised(train.standardised_by)
