"""Best-first decoding: the likeliest completion of each prompt in a batch, under a tiny model that is trained here.

Each prompt has a queue of unfinished texts, ranked by log-probability. That only falls as a text grows, so the best
finished text is the likeliest of all once no queued text outranks it.
"""

import argparse
import itertools

import torch

import torchpq

CORPUS = """tea ten tent test tone stone store stare star start street tree treat near neat nest note north rose rest
rain train strain saint satin tin tint toast roast soar snore inert enter stern sister insist onion notion nation"""
END = "."
LETTERS = END + "".join(sorted(set("".join(CORPUS.split()))))
CONTEXT = 4  # the letters that the model sees


def encode(texts: list[str], width: int) -> torch.Tensor:
    """Texts end at the last column, and are padded before with the end mark."""
    return torch.tensor([[LETTERS.index(letter) for letter in text.rjust(width, END)] for text in texts])


def train(n_steps: int) -> torch.nn.Module:
    """A model from `[..., CONTEXT]` letters to the log-probabilities of the next."""
    nn = torch.nn
    layers = nn.Embedding(len(LETTERS), 12), nn.Flatten(-2), nn.Linear(12 * CONTEXT, 48), nn.Tanh()
    model = nn.Sequential(*layers, nn.Linear(48, len(LETTERS)), nn.LogSoftmax(-1))
    prefixes = [(word + END)[:n] for word in CORPUS.split() for n in range(1, len(word) + 2)]
    windows = encode([prefix[-CONTEXT - 1 :] for prefix in prefixes], CONTEXT + 1)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(n_steps):
        optimizer.zero_grad()
        nn.functional.nll_loss(model(windows[:, :-1]), windows[:, -1]).backward()
        optimizer.step()
    return model.requires_grad_(requires_grad=False)


def decode(model: torch.nn.Module, prompts: torch.Tensor, most_letters: int, width: int = 4) -> torch.Tensor:
    """The likeliest text for each prompt that ends within `most_letters` more. A step extends `width` texts of each."""
    n_prompts = len(prompts)
    device = prompts.device
    queues = torchpq.BatchedQueue(n_prompts, capacity=4096, device=device, largest=True, validate=False)
    best = torch.nn.functional.pad(prompts, (most_letters, 0))
    best_score = torch.full((n_prompts,), -torch.inf, device=device)
    rows = torch.arange(n_prompts, device=device)
    queues.push(torch.zeros(n_prompts, 1, device=device), (best[:, None], torch.zeros_like(rows)[:, None]))
    letters = torch.arange(1, len(LETTERS), device=device)
    while queues.sizes.any():
        scores, (texts, n_added), valid = queues.pop(width)
        following = scores[:, :, None] + model(texts[:, :, -CONTEXT:])  # padding scores -inf, and so do its children
        finished_score, finished = following[:, :, 0].max(1)
        best = torch.where((finished_score > best_score)[:, None], texts[rows, finished], best)
        best_score = best_score.maximum(finished_score)

        children = texts.roll(-1, 2).repeat_interleave(len(letters), 1)
        children[:, :, -1] = letters.repeat(width)
        scores = following[:, :, 1:].flatten(1)
        n_added = n_added.repeat_interleave(len(letters), 1) + 1
        hopeful = (scores > best_score[:, None]) & (n_added <= most_letters)
        queues.push(scores, (children, n_added), hopeful)
        queues.clear(~valid[:, 0] | (queues.peek()[0][:, 0] <= best_score))
        if queues.dropped.any():
            raise RuntimeError("a queue overflowed, so the result might not be the likeliest")
    return best


def decode_exhaustively(model: torch.nn.Module, prompt: str, most_letters: int) -> str:
    def score(texts: list[str], n_added: int) -> torch.Tensor:
        windows = encode([text + END for text in texts], len(prompt) + n_added + 1 + CONTEXT).unfold(1, CONTEXT + 1, 1)
        return model(windows[:, :, :-1]).gather(2, windows[:, :, -1:])[:, -n_added - 1 :, 0].sum(1)

    scored: list[tuple[float, str]] = []
    for n_added in range(most_letters + 1):
        texts = [prompt + "".join(added) for added in itertools.product(LETTERS[1:], repeat=n_added)]
        scored += zip(score(texts, n_added).tolist(), texts, strict=True)
    return max(scored)[1]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompts", nargs="*", default=["st", "t", "no", "ra", "in", "ea"], help=f"of {LETTERS[1:]}")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    args = parser.parse_args(argv)
    if stray := set("".join(args.prompts)) - set(LETTERS[1:]):
        parser.error(f"the model does not know the letter {stray.pop()!r}")
    torch.manual_seed(0)
    model = train(150)
    prompts = encode(args.prompts, max(CONTEXT, *map(len, args.prompts))).to(args.device)
    expected = [decode_exhaustively(model, prompt, 4) for prompt in args.prompts]

    def complete(most_letters: int) -> list[str]:
        texts = decode(model.to(args.device), prompts, most_letters).tolist()
        return ["".join(LETTERS[i] for i in text).lstrip(END) for text in texts]

    if complete(4) != expected:
        raise SystemExit("the completions differ from those of exhaustive search")
    print(f"Within 4 letters, equal to exhaustive search: {', '.join(expected)}")
    print(f"Within 30 letters: {', '.join(complete(30))}")


if __name__ == "__main__":
    main()
