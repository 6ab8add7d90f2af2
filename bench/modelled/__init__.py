"""What the GPU path asks of a device and of the host, under the simulator: `make bench-modelled`.

Launches, waits and the host's time are counted or measured. The device's time is a model, and no GPU result.
"""

import gpusim  # noqa: F401 (before anything imports Triton)
