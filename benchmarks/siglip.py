"""SigLIP 2 beside transformers, in agreement and in speed: `siglip PYTHON DATA [MODEL]`.

PYTHON is that of another environment, which has torch, transformers, sentencepiece and pillow.
"""

import functools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import rcdh_keras as rk
from benchmarks.measuring import side_by_side
from rcdh_keras.encoding.runtimes import pretrained as as_it_is

COMPARED, TIMED, ROUNDS = 48, 8, 3
TEXTS = [
    *("a red bus in the rain", "A Portrait of a Naval Officer, 1984!", "Straße im Nebel"),
    *("красный цветок крупным планом", "湖边的中国宝塔", "قطة تنام على الأريكة", "बारिश में लाल बस"),
]
# It answers each line of `[paths, texts]` with their vectors.
PEER = """
import json, sys, torch, transformers
from PIL import Image
model = transformers.AutoModel.from_pretrained(sys.argv[1]).eval()
images = transformers.AutoImageProcessor.from_pretrained(sys.argv[1])
tokens = transformers.AutoTokenizer.from_pretrained(sys.argv[1])
torch.set_grad_enabled(False)
for paths, texts in map(json.loads, sys.stdin):
    pixels = images([Image.open(path).convert("RGB") for path in paths], return_tensors="pt")
    found = [model.vision_model(pixels["pixel_values"])]
    if texts:
        ids = tokens(texts, padding="max_length", max_length=64, return_tensors="pt")["input_ids"]
        found.append(model.text_model(ids))
    print(json.dumps([one.pooler_output.tolist() for one in found]), flush=True)
"""


def ask(peer, paths, texts=()):
    print(json.dumps([paths, [text.lower() for text in texts]]), file=peer.stdin, flush=True)
    return json.loads(peer.stdout.readline())


def image_vectors(encoder, paths):
    return encoder.run([Path(path).read_bytes() for path in paths])["image_vector"]


def lowest_cosine(ours, theirs):
    return ((ours * theirs).sum(axis=1) / np.linalg.norm(theirs, axis=1)).min()


def main(python, data, model="google/siglip2-base-patch16-224"):
    paths, pipe = list(rk.data.load(data).paths[:COMPARED]), subprocess.PIPE
    with subprocess.Popen([python, "-c", PEER, model], stdin=pipe, stdout=pipe, text=True) as peer:
        due, cosines = ask(peer, paths, TEXTS), {"transformers": "|"}
        timed = {"transformers": functools.partial(ask, peer, paths[:TIMED])}
        for form in ("float32", "int8"):
            encoder = as_it_is.of_name(model, form == "int8")
            found = image_vectors(encoder, paths), encoder.encode_text(TEXTS)
            cosines[form] = "{:.4f} | {:.4f}".format(*map(lowest_cosine, found, due))
            timed[form] = functools.partial(image_vectors, encoder, paths[:TIMED])
        print("| Form | Photos a second | Lowest cosine: photos | Texts |")
        for form, seconds in side_by_side(ROUNDS, **timed).items():
            print(f"| {form} | {TIMED / seconds:.1f} | {cosines[form]} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
