import numpy as np
import pytest
import torch
from PIL import Image
from scipy.io import savemat
from torchvision.models.vgg import make_layers

from mvref.errors import InputError
from mvref.features.dinov2 import COMMITS, Dinov2
from mvref.features.netvlad import NetVlad
from mvref.features.pairs import nearest_pairs
from mvref.io.images.image_set import list_images, read_image
from tests.evaluation.worlds import rows, run, texture, views

MEAN = np.array([123.0, 117.0, 104.0])


def unit(values, axis=None):
    return values / np.linalg.norm(values, axis=axis, keepdims=True)


@pytest.fixture(scope="module")
def netvlad(tmp_path_factory):
    """A narrow network in the authors' file layout, and its parts."""
    torch.manual_seed(0)
    rng, trunk = np.random.default_rng(0), make_layers([8, 8, "M"] * 2 + [8, 8, 8, "M"] * 2 + [8, 8, 6])[:-1]
    layers = np.array([{"weights": []} for _ in range(35)])

    def store(index, *arrays):
        layers[index]["weights"] = np.array([*arrays, None], object)[:2]

    for index, layer in enumerate(trunk.requires_grad_(False)):
        if isinstance(layer, torch.nn.Conv2d):
            torch.nn.init.kaiming_normal_(layer.weight)
            store(index, layer.weight.permute(2, 3, 1, 0).numpy(), layer.bias.numpy())
    logits, centres, projection, bias = (rng.normal(size=s) for s in ((6, 4), (6, 4), (24, 10), 10))
    store(30, logits, -centres)
    store(33, projection[None, None], bias[:, None])
    path = tmp_path_factory.mktemp("netvlad") / "net.mat"
    savemat(
        path,
        {"net": {"layers": layers, "meta": {"normalization": {"averageImage": np.tile(MEAN, (2, 2, 1))}}}},
    )
    return path, trunk, logits, centres, projection, bias


@pytest.mark.slow
def test_netvlad_agrees_with_its_formula(netvlad):
    path, trunk, logits, centres, projection, bias = netvlad
    image = texture()[:70, :100]
    dense = trunk(torch.tensor(image - MEAN).permute(2, 0, 1).float()).numpy()
    vlad = np.zeros((6, 4))
    for vector in unit(dense.reshape(6, -1).T, axis=1):
        shares = np.exp(vector @ logits)
        vlad += shares / shares.sum() * (vector[:, None] - centres)
    expected = unit(unit(unit(vlad, axis=0).ravel()) @ projection + bias)
    assert NetVlad(neighbours=1, max_edge=1024, weights=path).describe(image) == pytest.approx(
        expected, abs=1e-4
    )


def test_another_file_is_refused(tmp_path):
    (path := tmp_path / "net.mat").write_text("not a network")
    with pytest.raises(InputError, match=r"net\.mat: not a NetVLAD file"):
        NetVlad(neighbours=1, max_edge=1024, weights=path).describe(texture())


def test_nearest_pairs_are_distinct_and_never_an_image_with_itself():
    descriptors = unit(np.array([[1, 0], [1, 0], [0.2, 1], [0, 1]]), axis=1)
    assert nearest_pairs("badc", descriptors, 1) == [("a", "b"), ("c", "d")]
    assert len(nearest_pairs("badc", descriptors, 20)) == 6


@pytest.mark.slow
@pytest.mark.parametrize("method", ["netvlad", "dinov2"])
def test_retrieval_chooses_a_jobs_pairs(netvlad, tmp_path, method):
    source = f"pairs.weights='{netvlad[0]}'"
    if method == "dinov2":
        transformers = pytest.importorskip("transformers")
        config = transformers.Dinov2Config(hidden_size=16, num_hidden_layers=1, num_attention_heads=2)
        transformers.Dinov2Model(config).save_pretrained(tmp_path / "model")
        source = f"pairs.model='{tmp_path / 'model'}'"
    (photos := tmp_path / "photos").mkdir()
    for number in range(4):
        Image.fromarray(views()[number // 2].image).save(photos / f"{number}.png")
    outcome = run("refine", photos, tmp_path, f"pairs={method}", source, "pairs.neighbours=1")
    assert rows(outcome, "refine")["photos", "raw"]["inlier_pairs"] == 2


@pytest.mark.other_weights
def test_dinov2_tells_real_scenes_apart(real_data):
    hub = pytest.importorskip("huggingface_hub")
    name = "facebook/dinov2-small"
    weights = hub.try_to_load_from_cache(name, "model.safetensors", revision=COMMITS[name])
    if not isinstance(weights, str):
        pytest.skip("needs facebook/dinov2-small in the Hugging Face cache")
    retrieval = Dinov2(neighbours=2, model=weights.removesuffix("model.safetensors"), max_edge=322)
    names = [
        f"{s.name}/images/{n}"
        for s in (real_data / "scenes").iterdir()
        for n in list_images(s / "images")[:4]
    ]
    vectors = np.stack([retrieval.describe(read_image(real_data / "scenes" / name, True)) for name in names])
    pairs = nearest_pairs(names, vectors, 2)
    assert len(pairs) >= len(names)
    assert all(a.split("/")[0] == b.split("/")[0] for a, b in pairs)
