"""State dicts whose every entry is an average, as in federated learning and model soups."""

import pytest
import torch
from helpers import BLEND

from torchfca.errors import InputError, RankWarning
from torchfca.nn import FCA, SourceModel, Whitening


def averaged(module, count):
    state = module.state_dict()
    return {name: sum(value * (1 / count) for _ in range(count)) for name, value in state.items()}


def trained(x):
    """One batch gives a counter of 1, and so few entries that a migration would change them."""
    layer = FCA(len(x[0]))
    layer(x)
    return layer.eval()


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("count", [7, 10, 12, 49])
def test_an_average_of_equal_models_is_that_model(count, assign):
    x = torch.randn(6, 5)
    layer = trained(x)
    pairs = [
        (layer, FCA(5)),
        (layer.whitening, Whitening(5)),
        (layer.freeze(), trained(2 * x).freeze()),
        (SourceModel(4), SourceModel(4)),
    ]
    for saved, fresh in pairs:
        model = torch.nn.Sequential(fresh)
        model.load_state_dict(averaged(torch.nn.Sequential(saved), count), assign=assign)
        torch.testing.assert_close(fresh.state_dict(), saved.state_dict())


def test_an_average_that_was_cast_to_integers_loses_nothing_or_is_refused():
    layer, fresh = trained(torch.randn(6, 5)), FCA(5)
    fresh.load_state_dict(layer.state_dict() | {"whitening.format_version": torch.tensor(1)})
    torch.testing.assert_close(fresh.state_dict(), layer.state_dict())
    with pytest.raises(InputError, match="rounded down"):
        layer.freeze().load_state_dict({"format_version": torch.tensor(0)}, strict=False)


def test_a_layer_that_is_initialised_on_copies_gets_a_warning(voices):
    x = BLEND @ voices
    with pytest.warns(RankWarning, match="3 channels hold only 2"):
        FCA.for_signals(3).initialize(torch.cat([x, x[:1] - x[1:]]).float()[None])
