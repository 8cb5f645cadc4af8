"""The set-up of the published methods: that of any field in the plane, and the refusal of what they do not serve."""

from pdd.decomposition.plane.setup import PlaneSetup
from pdd.decomposition.subdomains.request import FieldRequest
from solvers.errors import InputError
from solvers.interfaces.sizing import Waves, grid_for_waves

# The first mesh is sized for this share of the tolerance, as the gradient of its solution is the control variate.
_CONTROL_ACCURACY = 1e-3
# An interface keeps one panel if it can, so a subdomain spans only so many radians of the data's waves.
_PHASE = 2.5


class PublishedSetup(PlaneSetup):
    """A checked request for `control = "pathwise"` or `"none"`.

    Attributes:
        walks: "free" if walks go on to the boundary, and "patch" if they stop at the rim of their 2 x 2 subdomains.
        fixed_panel_nodes: The nodes on each interface, its ends included, if the user has fixed them.
        approximation: The user's first control variate, if there is one.
    """

    def __init__(self, request: FieldRequest) -> None:
        super().__init__(request)
        method = request.method
        self.require_interfaces()
        self.walks = method.walks or "free"
        self.fixed_panel_nodes = method.nodes_per_interface + 2 if method.nodes_per_interface else None
        self.approximation = None
        if method.approximation is not None:
            self.approximation = self.form.field(method.approximation, "method.approximation")
        self._refuse_unserved()

    def _first_mesh_accuracy(self) -> float:
        return self.tolerance * _CONTROL_ACCURACY

    def _default_grid(self, waves: Waves) -> tuple[int, int]:
        return grid_for_waves(self.layout, _PHASE / waves.wavenumber)

    def _refuse_unserved(self) -> None:
        equation = self.equation
        advice = "for this problem leave it out"
        if equation.convex is None:
            raise InputError("method.control", f"serves boxes and discs with Dirichlet data; {advice}")
        unserved = {
            "c > 0": self.amplifies,
            "a k that jumps": self.layout.diffusion_jump,
            "point sources": len(equation.sources),
            "outputs": self.outputs,
            "axisymmetric problems": equation.axisymmetric,
            "features too fine to follow": self.layout.unresolved,
        }
        for what, is_present in unserved.items():
            if is_present:
                raise InputError("method.control", f'"{self.request.method.control}" does not serve {what}; {advice}')
