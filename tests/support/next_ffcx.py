"""Rewrites the kernels of a released FFCx into other shapes of loops, with the same meaning.

`grouped`, `split` and `tiled` imitate what FFCx has merged since 0.11. No such release could be
run. Each takes a kernel with one quadrature rule.
"""

import re
from collections import defaultdict
from functools import partial

_POINTS = re.compile(r"for \(int iq = 0; iq < (\d+); \+\+iq\)\s*\{")
_CONTRACTION = "// Section: Tensor Computation"
_TEMPORARY = r"double (temp_\d+)\[(\d+)\] = \{0\};\s*for [^{]*\{\s*temp_\d+\[j\] = ([^;]*);\s*\}"


def parts(body):
    """What precedes the loop over points, their count, and the loop's two halves."""
    (found,) = _POINTS.finditer(body)
    inside = body[found.end() :].rstrip().removesuffix("}").rstrip().removesuffix("}")
    evaluation, _, contraction = inside.partition(_CONTRACTION)
    return body[: found.start()], int(found[1]), evaluation + "\n", contraction


def factors(evaluation):
    return sorted(set(re.findall(r"\bfw\d+", evaluation)))


def grouped(body):
    """Rows outermost; one += for each entry; the terms of one trial table share a temporary."""
    head, count, evaluation, contraction = parts(body)
    if not re.search(_TEMPORARY, contraction):
        return re.sub(r"(A\[[^]]*\] \+= )([^;]*);\s*\1", r"\1\2 + ", body)
    contraction = "".join(map(_grouped_section, contraction.split(_CONTRACTION)))
    evaluation = re.sub(r"(double fw\d+) = 0;", r"\1;", evaluation)
    loop = f"for (int iq = 0; iq < {count}; ++iq)"
    return f"{head} {loop} {{ {evaluation} {_CONTRACTION}\n {contraction} }} }}"


def _grouped_section(section):
    groups = defaultdict(lambda: defaultdict(list))
    updates = re.findall(r"(A\[.*\]) \+= (\S+) \* \((\w+) \* (\S+)\);", _inlined(section))
    for entry, test, factor, trial in updates:
        groups[entry][trial].append(f"{factor} * {test}")
    hoisted, updates = [], []
    for entry, by_trial in groups.items():
        products = [f"{trial} * t{len(hoisted) + k}[i]" for k, trial in enumerate(by_trial)]
        hoisted += [" + ".join(terms) for terms in by_trial.values()]
        updates.append(f"{entry} += {' + '.join(products)};")
    rows, columns = (re.search(rf"for \(int {n} = 0; {n} < (\d+).*", section) for n in "ij")
    arrays = "".join(f"double t{k}[{rows[1]}];" for k in range(len(hoisted)))
    filling = "".join(f"t{k}[i] = {value};" for k, value in enumerate(hoisted))
    nest = f"{rows[0]} {{ {columns[0]} {{ {''.join(updates)} }} }}"
    return f"{{ {arrays} {rows[0]} {{ {filling} }} {nest} }}"


def _inlined(section):
    """One block's contraction, without its temporaries."""
    for name, _, value in re.findall(_TEMPORARY, section):
        section = section.replace(f"* {name}[j]", f"* ({value})")
    return re.sub(_TEMPORARY, "", section)


def _two_loops(body, size, loop, slot, around="{}", first=""):
    head, _, evaluation, contraction = parts(body)
    names = factors(evaluation)
    arrays = "".join(f"double {name}_q[{size}];" for name in names)
    stores = "".join(f"{name}_q[{slot}] = {name};" for name in names)
    loads = "".join(f"double {name} = {name}_q[{slot}];" for name in names)
    loops = f"{loop} {{ {first} {evaluation} {stores} }} {loop} {{ {first} {loads} {contraction} }}"
    return f"{head} {arrays} {around.replace('{}', loops)} }}"


def split(body):
    """One loop over the points stores the factors, and a second one contracts them."""
    count = parts(body)[1]
    return _two_loops(body, count, f"for (int iq = 0; iq < {count}; ++iq)", "iq")


def tiled(body, tile):
    """The same, for so many points at a time."""
    count = parts(body)[1]
    around = f"""for (int iq_tile = 0; iq_tile < {-(-count // tile)}; ++iq_tile) {{
        int iq_base = iq_tile * {tile};
        int iq_end = iq_base + {tile} < {count} ? iq_base + {tile} : {count}; {{}} }}"""
    loop = "for (int iq = iq_base; iq < iq_end; ++iq)"
    return _two_loops(body, tile, loop, "iq - iq_base", around)


def strided(body, tile=4):
    """Tiles whose counters start at zero, and whose outer loop takes long steps."""
    count = parts(body)[1]
    around = f"for (int base = 0; base <= {count - 1}; base += {tile}) {{ {{}} }}"
    loop = f"for (int k = 0; k < {tile} && k < {count} - base; k++)"
    return _two_loops(body, tile, loop, "k", around, first="const int iq = base + k;")


def points_innermost(body):
    """Each entry is summed over the points in a scalar, and then added."""
    head, count, evaluation, contraction = parts(body)
    loop, names = f"for (int iq = 0; iq < {count}; ++iq)", factors(evaluation)
    contraction = "".join(map(_inlined, contraction.split(_CONTRACTION)))
    contraction = re.sub(r"\b(fw\d+)", r"\1_q[iq]", contraction)
    summing = rf"{{ double sum = 0.0; {loop} sum -= \2; \1 += -1.0 * sum; }}"
    contraction = re.sub(r"(A\[.*?\]) \+= ([^;]*);", summing, contraction)
    arrays = "".join(f"double {name}_q[{count}];" for name in names)
    stores = "".join(f"{name}_q[iq] = {name};" for name in names)
    return f"{head} {arrays} {loop} {{ {evaluation} {stores} }} {contraction} }}"


def renamed(body):
    """Counters with other names."""
    return re.sub(r"\b(iq|i|j)\b", lambda old: {"iq": "p", "i": "j", "j": "row"}[old[0]], body)


def lagged(body):
    """Each pass takes its weight from the one before, so the passes cannot run at once."""
    head, count, evaluation, contraction = parts(body)
    weights = re.search(r"weights_\w+", evaluation)[0]
    evaluation = evaluation.replace(f"{weights}[iq]", "weight")
    update = f"if (iq + 1 < {count}) weight = {weights}[iq + 1];"
    loop = f"for (int iq = 0; iq < {count}; ++iq) {{ {evaluation} {contraction} {update} }}"
    return f"{head} double weight = {weights}[0]; {loop} }}"


def as_merged(body, tile):
    """All that FFCx has merged."""
    return tiled(grouped(body), tile)


REGULAR = {
    "grouped": grouped,
    "split": split,
    "tiles with one point left": partial(as_merged, tile=5),
    "strided": strided,
    "points innermost": points_innermost,
    "renamed": renamed,
}
"""Shapes whose loops need not be unrolled."""
