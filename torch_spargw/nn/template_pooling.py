"""`TemplatePooling`."""

from __future__ import annotations

import math
from typing import Unpack

import numpy as np
import torch
from torch import Tensor, nn

from ..api.pairwise import pairwise
from ..core.arrays import compute_dtype
from ..core.uncompiled import uncompiled
from ..core.validation import one_of, whole_number
from ..problem.options import Options, as_float, check_options
from ..space import Space, SpaceBatch
from ..space.graphs import STRUCTURES, graph_storage
from ..space.storage import batch_sizes
from .base import SolverModule


class TemplatePooling(SolverModule):
    """Embeds each graph as its fused GW distances to learned template graphs (Vincent-Cuaz et al. 2022).

    All graphs of a batch meet all templates in one solve. Samples and the `state_dict` behave as in
    `SparGWLoss`.

    Args:
        in_channels: The width of the node features.
        num_templates: The width of the output.
        template_size: The nodes in each template.
        structure: How a graph becomes a relation, as in `Space.from_graph`.
        learn_alpha: Whether `alpha` is only the first value of a learned one. It must then lie in (0, 1).
        learn_weights: Whether the templates' node weights are learned, or stay uniform.
        **options: As for `pairwise`, but `alpha` defaults to 0.5 and `feature_cost` to "sqeuclidean".

    Attributes:
        relations: (num_templates, template_size, template_size). Its symmetric part is used.
        features: (num_templates, template_size, in_channels).
        weight_logits: (num_templates, template_size), whose softmax is the weights; or None.
        alpha_logit: The scalar whose sigmoid is alpha; or None.

    Raises:
        ValueError, TypeError: For a bad size or option, or one that belongs to a single pair.

    Example:
        >>> pool = nn.TemplatePooling(in_channels=3, num_templates=4, template_size=5)
        >>> pool.relations.shape, pool.features.shape
        (torch.Size([4, 5, 5]), torch.Size([4, 5, 3]))
    """

    def __init__(
        self,
        in_channels: int,
        num_templates: int,
        template_size: int,
        *,
        structure: str = "adjacency",
        learn_alpha: bool = True,
        learn_weights: bool = True,
        **options: Unpack[Options],
    ) -> None:
        given = {name: value for name, value in options.items() if value is not None}
        chosen = {"alpha": 0.5, "feature_cost": "sqeuclidean", **given}
        settings = check_options(chosen)
        if settings.init is not None or not isinstance(settings.feature_cost, str):
            raise ValueError("init and a matrix as feature_cost belong to one pair; leave them out")
        if learn_alpha and as_float(settings.alpha) in (0, 1):
            raise ValueError("a learned alpha cannot start at 0 or 1; pass learn_alpha=False")
        super().__init__({**chosen, "alpha": None} if learn_alpha else chosen)
        self.structure = one_of("structure", structure, STRUCTURES)
        self._first_alpha = as_float(settings.alpha)
        count = whole_number("num_templates", num_templates, 1)
        size = whole_number("template_size", template_size, 1)
        self.relations = nn.Parameter(torch.empty(count, size, size))
        self.features = nn.Parameter(torch.empty(count, size, whole_number("in_channels", in_channels, 1)))
        self.weight_logits = nn.Parameter(torch.empty(count, size)) if learn_weights else None
        self.alpha_logit = nn.Parameter(torch.empty(())) if learn_alpha else None
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Relations uniform in [0, 1], standard normal features, uniform weights, and the first alpha.

        Example:
            >>> pool = nn.TemplatePooling(3, 4, 5, alpha=0.25)
            >>> pool.reset_parameters()
            >>> pool.alpha_logit.detach().sigmoid()
            tensor(0.2500)
        """
        nn.init.uniform_(self.relations)
        nn.init.normal_(self.features)
        if self.weight_logits is not None:
            nn.init.zeros_(self.weight_logits)
        if self.alpha_logit is not None:
            nn.init.constant_(self.alpha_logit, math.log(self._first_alpha / (1 - self._first_alpha)))

    @property
    def templates(self) -> SpaceBatch:
        """The templates as they are now, as a sequence of `num_templates` Spaces.

        Example:
            >>> nn.TemplatePooling(3, 4, 5).templates[0]
            Space(num_nodes=5, features=3)
        """
        logits = self.weight_logits
        weights = None if logits is None else logits.softmax(1, compute_dtype([logits.dtype]))
        return Space.from_padded((self.relations + self.relations.mT) / 2, weights, self.features)

    @uncompiled
    def forward(
        self, x: Tensor, edge_index: Tensor, batch: Tensor | None = None, edge_weight: Tensor | None = None
    ) -> Tensor:
        """Each graph's distance to each template.

        Args:
            x: (nodes, in_channels) features.
            edge_index: (2, edges), as in PyG.
            batch: (nodes,) each node's graph, sorted. Without it all nodes are one graph.
            edge_weight: (edges,). Default: 1 each.

        Returns:
            (graphs, num_templates) distances.

        Raises:
            ValueError, TypeError: For wrong shapes, edges between graphs, or values that `solve` refuses.

        Example:
            >>> edge_index, batch = torch.tensor([[0, 1, 2, 3], [1, 0, 3, 2]]), torch.tensor([0, 0, 1, 1])
            >>> nn.TemplatePooling(3, 4, 5)(torch.rand(4, 3), edge_index, batch).shape
            torch.Size([2, 4])
        """
        width = self.features.shape[2]
        if not isinstance(x, Tensor) or x.shape[1:] != (width,):
            found = tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__
            raise ValueError(f"x must be node features of shape (nodes, in_channels={width}), not {found}")
        sizes = np.array([len(x)]) if batch is None else batch_sizes(batch, len(x))
        structure = one_of("structure", self.structure, STRUCTURES)
        graphs = SpaceBatch(graph_storage(x, edge_index, edge_weight, sizes, structure, "uniform"))
        options = self._next_options()
        if self.alpha_logit is not None:
            options["alpha"] = self.alpha_logit.sigmoid()
        return pairwise(graphs, self.templates, **options)

    def extra_repr(self) -> str:
        count, size, width = self.features.shape
        return self._describe(
            in_channels=width, num_templates=count, template_size=size, structure=self.structure
        )
