"""A rectangular channel around a body, refined at the body and in its wake."""

import gmsh

BOUNDARIES: tuple[str, ...] = ("inlet", "outlet", "walls", "body")
Rectangle = tuple[float, float, float, float]
"""x from, x to, y from, y to."""


def mesh_channel(
    channel: Rectangle,
    body: list[int],
    wake: Rectangle,
    sizes: tuple[float, float, float],
    reach: float,
) -> dict[str, list[int]]:
    """Mesh the channel less the body, and return the curves of each boundary.

    Args:
        channel: Its extent.
        body: Curves that close around the body.
        wake: Where cells have the middle size.
        sizes: Of cells at the body, in the wake and far away.
        reach: The distance over which they grow.
    """
    geo, field = gmsh.model.geo, gmsh.model.mesh.field
    x0, x1, y0, y1 = channel
    corners = [geo.addPoint(x, y, 0) for x, y in ((x0, y0), (x1, y0), (x1, y1), (x0, y1))]
    bottom, outlet, top, inlet = (geo.addLine(corners[i], corners[(i + 1) % 4]) for i in range(4))
    geo.addPlaneSurface([geo.addCurveLoop([bottom, outlet, top, inlet]), geo.addCurveLoop(body)])
    geo.synchronize()

    def add(kind: str, **settings: float | list[int]) -> int:
        tag = field.add(kind)
        for name, value in settings.items():
            (field.setNumbers if isinstance(value, list) else field.setNumber)(tag, name, value)
        return tag

    at_body, in_wake, far = sizes
    distance = add("Distance", CurvesList=body, Sampling=500)
    near = add(
        "Threshold", InField=distance, SizeMin=at_body, SizeMax=far, DistMin=0, DistMax=reach
    )
    extent = dict(zip(("XMin", "XMax", "YMin", "YMax"), wake, strict=True))
    behind = add("Box", VIn=in_wake, VOut=far, Thickness=reach, ZMin=-1, ZMax=1, **extent)
    field.setAsBackgroundMesh(add("Min", FieldsList=[near, behind]))
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    gmsh.model.mesh.generate(2)
    return {"inlet": [inlet], "outlet": [outlet], "walls": [bottom, top], "body": body}
