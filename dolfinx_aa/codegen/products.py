"""Writes the small dense products that turn factors at the points into a block of the tensor."""

import itertools

_ACCUMULATORS = 12  # of the 16 vector registers of AVX2


def product(
    shape: tuple[int, int],
    points: int,
    steps: tuple[list[int], list[int]],
    pairs: list[tuple[int, int]],
    strides: tuple[int, int],
    adds: bool,
) -> str:
    """Parameters and body of a C function for A[i][j] = Σ f[q]·S[q][i]·T[q][j], over q and terms.

    A few columns at a time, f is first summed against the T, and the result against the S.

    Args:
        shape: How many i and j there are.
        points: How many q.
        steps: The step between points in each table S, and in each T.
        pairs: Which S and T each f belongs to.
        strides: Those of i and j in A.
        adds: Whether to add to A, or else overwrite it.
    """
    divisors = ([d for d in range(1, n + 1) if n % d == 0] for n in shape)
    tiles = [t for t in itertools.product(*divisors) if t[0] * t[1] <= _ACCUMULATORS and t[1] < 4]
    high, wide = max(tiles, key=lambda tile: (tile[0] * tile[1], -sum(tile)))
    tile = list(itertools.product(range(high), range(wide)))
    left, right = steps
    parameters = [
        "vd* restrict A",
        *(f"const double* S{a}" for a in range(len(left))),
        *(f"const double* T{b}" for b in range(len(right))),
        *(f"const vd* f{k}" for k in range(len(pairs))),
    ]

    def entry(i: int, j: int) -> str:
        return f"A[(i + {i}) * {strides[0]} + (j + {j}) * {strides[1]}]"

    lines = [f"({', '.join(parameters)}) {{", f"vd X[{points}][{len(left)}][{wide}];"]
    lines += [loop("j", shape[1], wide), loop("q", points)]
    for a, j in itertools.product(range(len(left)), range(wide)):
        own = [(k, b) for k, (test, b) in enumerate(pairs) if test == a]
        terms = (f"f{k}[q] * T{b}[q * {right[b]} + j + {j}]" for k, b in own)
        lines.append(f"X[q][{a}][{j}] = {' + '.join(terms)};")
    lines += ["}", loop("i", shape[0], high)]
    lines += [f"vd s{i}_{j} = {entry(i, j) if adds else 'SPLAT(0.0)'};" for i, j in tile]
    lines.append(loop("q", points))
    for a, step in enumerate(left):
        lines += [f"s{i}_{j} += X[q][{a}][{j}] * S{a}[q * {step} + i + {i}];" for i, j in tile]
    lines += ["}", *(f"{entry(i, j)} = s{i}_{j};" for i, j in tile), "}}}"]
    return "\n".join(lines)


def loop(counter: str, stop: int, step: int = 1, unroll: int = 1) -> str:
    """Opens a loop that the compiler may not unroll further, which would take it long."""
    head = f"for (int64_t {counter} = 0; {counter} < {stop}; {counter} += {step}) {{"
    return f"#pragma GCC unroll {unroll}\n{head}"
