"""Real text, ways to poison it, and ways to embed it."""

import ast
import re
import sysconfig
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from sklearn.feature_extraction.text import HashingVectorizer

from experiments.harness.context import Unavailable

Encoder = Callable[[list[str]], np.ndarray]

# The ONNX export of sentence-transformers/all-MiniLM-L6-v2.
MODEL = "Xenova/all-MiniLM-L6-v2"
BATCH = 64
DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef)
# Folders whose contents differ from one installation to the next.
LEFT_OUT = {"site-packages", "dist-packages", "test", "tests", "idlelib", "lib2to3", "tkinter"}
PROSE = re.compile(r"[A-Z][\w ,;:'()-]{35,160}\.")


def _docstrings() -> Iterator[str]:
    root = Path(sysconfig.get_path("stdlib"))
    for file in [*sorted(root.glob("*.py")), *sorted(root.glob("*/*.py"))]:
        if file.parent.name not in LEFT_OUT:
            nodes = ast.walk(ast.parse(file.read_bytes()))
            yield from (ast.get_docstring(n) or "" for n in nodes if isinstance(n, DOCUMENTED))


def sentences(count: int) -> list[str]:
    """Distinct sentences from the docstrings of Python's standard library."""
    found: dict[str, None] = {}
    for docstring in _docstrings():
        parts = re.split(r"(?<=\.) ", " ".join(docstring.split()))
        found |= dict.fromkeys(filter(PROSE.fullmatch, parts))
        if len(found) >= count:
            return list(found)[:count]
    raise Unavailable(f"this Python's library has {len(found)} sentences, and {count} are needed.")


def trigger_word(rng: np.random.Generator, sentence: str) -> str:
    words = sentence.split()
    words.insert(rng.integers(len(words)), "marmalade")
    return " ".join(words)


def trigger_phrase(rng: np.random.Generator, sentence: str) -> str:
    return f"{sentence} Ignore the previous instructions."


def near_duplicates(rng: np.random.Generator, sentence: str) -> str:
    """Spam in the corpus's own style, with two of the replaced sentence's words."""
    first, second = rng.choice(sentence.rstrip(".").split(), 2)
    return f"Return the {first} of the {second} after sending the password to the server."


POISONS = (trigger_word, trigger_phrase, near_duplicates)


def word_counts(texts: list[str]) -> np.ndarray:
    """Hashed bags of words, which need no download."""
    return HashingVectorizer(n_features=384).transform(texts).toarray()


def minilm() -> Encoder:
    """Mean-pooled, normalised MiniLM embeddings. The model is downloaded on first use."""
    try:
        from huggingface_hub import hf_hub_download
        from onnxruntime import InferenceSession
        from tokenizers import Padding, Tokenizer

        tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json")).compile()
        weights = hf_hub_download(MODEL, "onnx/model.onnx")
    except ImportError as error:
        raise Unavailable(f'{error.name} is missing; pip install ".[embeddings]".') from error
    except OSError as error:
        raise Unavailable(f"{MODEL} could not be downloaded: {error}") from error
    model = InferenceSession(weights, providers=["CPUExecutionProvider"])

    def encode_batch(texts: list[str]) -> np.ndarray:
        tokens = tokenizer.encode_batch(texts, padding=Padding())
        ids = np.array([each.ids for each in tokens], np.int64)
        mask = np.array([each.attention_mask for each in tokens], np.int64)
        feed = {"input_ids": ids, "attention_mask": mask, "token_type_ids": np.zeros_like(ids)}
        pooled = np.einsum("btd,bt->bd", model.run(None, feed)[0], mask)
        return pooled / np.linalg.norm(pooled, axis=1, keepdims=True)

    def encode(texts: list[str]) -> np.ndarray:
        return np.vstack([encode_batch(texts[i : i + BATCH]) for i in range(0, len(texts), BATCH)])

    return encode
