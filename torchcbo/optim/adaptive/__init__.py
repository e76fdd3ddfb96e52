"""AdaptiveCBO and its parts. docs/method.md describes the scheme.

`optimizer` is the public class. It runs one of two searches: `nested`, on the host, which learns
a full covariance on a growing set of modes, or `wide`, on the device, for very many modes at once.
Both read their mirrored `pairs` through one `control`. Only `nested` has a `cloud`, `scouts` and
the `newton` drift. Under bounds both work in free coordinates, which `fold` maps into the box.
"""

from torchcbo.optim.adaptive.optimizer import AdaptiveCBO

__all__ = ["AdaptiveCBO"]
