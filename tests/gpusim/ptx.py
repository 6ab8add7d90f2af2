"""Decodes the PTX that Triton emits into the operations that the engine has handlers for."""

import re
from dataclasses import dataclass, field

from .engine import (
    ACQUIRE,
    AGGREGATED,
    ATOMIC,
    BARRIER,
    BLOCK_SCOPE,
    BRANCH,
    COLLECTIVE,
    EXIT,
    FENCE,
    RELEASE,
    SHARED,
    SHARED_WINDOW,
    SIGNED,
    TRANS,
    WIDE,
    handler,
)
from .timing import ALU, DIVIDE, NEAR

LANE_REGISTERS = ["%tid.x", "%laneid", "%warpid", "%ctaid.x", "%ctaid.y", "%ctaid.z"]
LAUNCH_CONSTANTS = ["%nctaid.x", "%nctaid.y", "%nctaid.z", "%ntid.x"]
NAMED_VALUES = {"global_smem": 0, "%tid.y": 0, "%tid.z": 0, "%ntid.y": 1, "%ntid.z": 1, "WARP_SZ": 32}
IGNORED = {"rn", "ftz", "approx", "full", "sync", "aligned", "uni"}
LIBRARY = "triton/language"  # its instructions count for the latest line outside it
COPIED = "copied"  # a register that is ready when the latest `cp.async` is, so that a wait for it takes time
ROUNDING = ["rni", "rzi", "rmi", "rpi"]
UNSIGNED_TESTS = {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge"}


@dataclass
class Op:
    name: str
    dests: list[str]
    sources: list[str]
    guard: str | None
    where: str
    fields: dict[str, int] = field(default_factory=dict)
    label: str | None = None


def split_operands(text: str) -> list[str]:
    return [part.strip() for part in re.findall(r"\{[^}]*\}|\[[^\]]*\]|\([^)]*\)|[^,\s][^,]*", text)]


def vector(operand: str) -> list[str]:
    return [part.strip() for part in re.split(r"[,|]", operand.strip("{}() ")) if part.strip()]


def address(operand: str) -> tuple[str, int]:
    base, _, offset = operand.strip("[]").replace(" ", "").partition("+")
    return base, int(offset or "0", 0)


def immediate(token: str) -> int | None:
    if token[:2] in ("0f", "0F", "0d", "0D"):
        return int(token[2:], 16)
    if token[0].isdigit() or token[0] == "-":
        return int(token.rstrip("U"), 0) % 2**64
    return NAMED_VALUES.get(token)


class Decoder:
    """Turns one kernel into `ops` and their `labels`, with calls inlined."""

    def __init__(self, ptx: str) -> None:
        self.files = dict(re.findall(r'\.file\s+(\d+)\s+"([^"]*)"', ptx))
        text = re.sub(r"//[^\n]*", "", ptx)
        pattern = r"^[.\w ]*\.(entry|func)\s+(?:\(([^)]*)\)\s*)?([^\s(]+)\s*\(([^)]*)\)[^{;]*\{(.*?)^\}"
        self.functions = {}
        for kind, _, name, params, body in re.findall(pattern, text, re.S | re.M):
            self.functions[name] = ([p.split()[-1] for p in params.split(",") if p.strip()], body)
            if kind == "entry":
                entry = name
        self.params = self.functions[entry][0]
        self.ops: list[Op] = []
        self.labels: dict[str, int] = {}
        self.scope, self.guard, self.where, self.line = "", None, "", ""
        self.inline(entry, "")
        self.emit("nop", [], [], flow=EXIT)

    def inline(self, function: str, scope: str) -> None:
        body = re.sub(r"^\s*(\.loc\s[^\n]*)", r"\1;", self.functions[function][1], flags=re.M)
        for statement in body.split(";"):
            self.scope = scope
            statement = statement.lstrip("{} \t\n")
            while label := re.match(r"([$\w]+):(?!:)[\s{}]*", statement):
                self.labels[scope + label[1]] = len(self.ops)
                statement = statement[label.end() :]
            words = statement.split()
            if words and words[0] == ".loc" and words[2] != "0" and LIBRARY not in self.files.get(words[1], ""):
                self.line = f"{self.files.get(words[1], '?')}:{words[2]}"
                if caller := re.search(r"inlined_at\s+(\d+)\s+(\d+)", statement):
                    self.line += f" (called at {self.files.get(caller[1], '?')}:{caller[2]})"
            if not words or words[0][0] == ".":
                continue
            self.where = f"{self.line}: {' '.join(words)}"
            self.guard = words.pop(0)[1:] if words[0][0] == "@" else None
            opcode, *modifiers = words[0].split(".")
            try:
                self.decode(opcode, modifiers, split_operands(" ".join(words[1:])))
            except (KeyError, ValueError, IndexError):
                self.emit("unsupported", [], [])
        self.labels[scope + "return"] = len(self.ops)

    def local(self, token: str) -> str:
        is_global = token[0] == "/" or token in LANE_REGISTERS or token in LAUNCH_CONSTANTS
        return token if is_global or immediate(token) is not None else self.scope + token

    def emit(self, name: str, dests: list[str], sources: list[str], label: str | None = None, **fields: int) -> None:
        if handler(name) is None:
            raise KeyError(name)
        guard = self.guard and "!" * (self.guard[0] == "!") + self.local(self.guard.lstrip("!"))
        fields.setdefault("latency", ALU)
        fields.setdefault("flags", WIDE * name.endswith(("u64", "s64")))
        dests, sources = [self.local(d) for d in dests], [self.local(s) for s in sources]
        self.ops.append(Op(name, dests, sources, guard, self.where, fields, label and self.scope + label))

    def decode(self, opcode: str, modifiers: list[str], args: list[str]) -> None:
        for i, arg in enumerate(args):
            if arg[0] == "!":
                args[i] = f"not{i}"
                self.emit("not.pred", [args[i]], [arg[1:]], latency=0)
        mods = [re.sub(r"^b(\d+)$", r"u\1", m) for m in modifiers if m not in IGNORED]
        if opcode in ("ld", "st", "atom", "red"):
            self.decode_memory(opcode, mods, args)
        elif opcode == "bra":
            self.emit("nop", [], [], label=args[0], flow=BRANCH)
        elif opcode in ("ret", "exit"):
            self.emit("nop", [], [], label="return", flow=BRANCH if self.scope else EXIT)
        elif opcode in ("bar", "barrier"):
            self.emit("nop", [], [], flow=COLLECTIVE if "warp" in mods else BARRIER)
        elif opcode in ("fence", "membar") and "cta" in mods:  # it orders nothing between programs
            self.emit("nop", [], [])
        elif opcode in ("fence", "membar"):
            self.emit("fence", [], [], flags=FENCE)
        elif opcode == "cp" and "wait_group" in mods:
            self.emit("nop", [], [COPIED])
        elif opcode in ("nanosleep", "createpolicy", "prefetch") or (opcode == "cp" and len(args) < 3):
            self.emit("nop", [], [])
        elif opcode == "trap":
            self.emit("trap", [], [])
        elif opcode == "call":
            self.decode_call(args)
        elif opcode == "mov":
            self.decode_move(mods[-1], vector(args[0]), vector(args[1]))
        elif opcode == "cvta":
            shift = SHARED_WINDOW * mods[-2].startswith("shared")
            self.emit("sub.u64" if "to" in mods else "add.u64", args[:1], [args[1], str(shift)], latency=0)
        elif opcode == "cvt":
            self.decode_convert(mods, args)
        elif opcode == "selp":
            self.emit("selp", args[:1], args[1:], flags=WIDE * mods[-1].endswith("64"))
        elif opcode == "setp":
            self.decode_compare(mods, args)
        elif opcode == "ldmatrix":
            base, offset = address(args[1])
            flags = SHARED | TRANS * ("trans" in mods)
            self.emit("ldmatrix", vector(args[0]), [base], offset=offset, flags=flags, flow=COLLECTIVE, latency=NEAR)
        elif opcode == "cp":
            (to, to_offset), (base, offset) = address(args[0]), address(args[1])
            self.emit("cp.async", [COPIED], [base, to, args[-1]], offset=offset, target=to_offset, aux=int(args[2], 0))
        elif opcode in ("shfl", "vote", "redux"):
            self.emit(".".join([opcode, *mods]), vector(args[0]), args[1:], flow=COLLECTIVE, latency=NEAR)
        elif mods == ["pred"] and opcode != "not":
            self.emit(f"{opcode}.u8", args[:1], args[1:])
        elif mods[-1] in ("f16", "bf16"):
            self.emit(".".join([opcode, *mods[:-1], "f32"]), ["wide"], self.widened(mods[-1], args[1:]))
            self.emit(f"cvt.{mods[-1]}.f32", args[:1], ["wide"], latency=0)
        else:
            latency = DIVIDE if opcode in ("div", "rem", "sqrt") else ALU
            self.emit(".".join([opcode, *mods]), args[:1], args[1:], latency=latency)

    def widened(self, half: str, sources: list[str]) -> list[str]:
        for i, source in enumerate(sources):
            self.emit(f"cvt.f32.{half}", [f"wide{i}"], [source], latency=0)
        return [f"wide{i}" for i in range(len(sources))]

    def decode_compare(self, mods: list[str], args: list[str]) -> None:
        test, *join, kind = mods
        (dest,), sources = vector(args[0]), args[1:3]
        if kind in ("f16", "bf16"):
            kind, sources = "f32", self.widened(kind, sources)
        self.emit(f"setp.{UNSIGNED_TESTS.get(test, test)}.{kind}", ["test" if join else dest], sources)
        if join:
            self.emit(f"{join[0]}.u8", [dest], ["test", args[3]], latency=0)

    def decode_move(self, kind: str, dests: list[str], sources: list[str]) -> None:
        if len(dests) == len(sources) == 1:
            return self.emit("mov", dests, sources, latency=0)
        width = int(kind[1:]) // max(len(dests), len(sources))
        self.emit("mov", ["packed"], sources[:1], latency=0)
        for i, source in enumerate(sources[1:], 1):
            self.emit("bfi.u64", ["packed"], [source, "packed", str(i * width), str(width)], latency=0)
        for i, dest in enumerate(dests):
            self.emit("shr.u64", [dest], ["packed", str(i * width)], latency=0)

    def decode_convert(self, mods: list[str], args: list[str]) -> None:
        *options, to, source = mods
        dest, value = args
        if source in ("f16", "bf16"):
            source, (value,) = "f32", self.widened(source, [value])
        for option in options:
            name = "sat" if option == "sat" else "round"
            mode = 0 if option == "sat" else ROUNDING.index(option)
            self.emit(f"{name}.{source}", ["rounded"], [value], aux=mode, latency=0)
            value = "rounded"
        if to[0] in "su" and source[0] in "su":
            narrower = to if int(to[1:]) <= int(source[1:]) else source
            self.emit(f"extend.{narrower}", [dest], [value], latency=0)
        elif to in ("f16", "bf16") and source[0] in "su":
            self.emit(f"cvt.f64.{source}", ["wide"], [value], latency=0)
            self.emit(f"cvt.{to}.f64", [dest], ["wide"])
        else:
            self.emit(f"cvt.{to}.{source}", [dest], [value])

    def decode_memory(self, opcode: str, mods: list[str], args: list[str]) -> None:
        at = next(i for i, arg in enumerate(args) if arg[0] == "[")
        base, offset = address(args[at])
        dests = vector(args[0]) if at else []
        values = [v for arg in args[at + 1 : len(args) - ("L2::cache_hint" in mods)] for v in vector(arg)]
        kind = mods[-1]
        if any(m.startswith("param") for m in mods):
            slot = base + f"+{offset}" * bool(offset)
            name = f"extend.{kind}" if kind[0] in "su" else "mov"
            return self.emit(name, dests or [slot], values or [slot], latency=0)
        if "local" in mods or "const" in mods:
            raise KeyError(mods)
        shared = any(m.startswith("shared") for m in mods)
        is_update = opcode in ("atom", "red")
        flags = SHARED * shared | SIGNED * (kind[0] == "s")
        flags |= ATOMIC * (is_update or bool({"volatile", "relaxed", "acquire", "release"} & set(mods)))
        if "cta" in mods:  # it neither publishes to another program nor acquires from one
            flags |= BLOCK_SCOPE
        else:
            flags |= ACQUIRE * bool({"acquire", "acq_rel"} & set(mods))
            flags |= RELEASE * bool({"release", "acq_rel"} & set(mods))
        if is_update:
            how = next((m for m in mods if handler(f"atom.{m}.{kind}")), "?")
            name = f"atom.{how}.{kind}"
            flags |= AGGREGATED * (how == "add" and kind in ("u32", "s32"))
        else:
            name = f"{opcode}.u{re.sub('[a-z]', '', kind)}"
        self.emit(name, dests, [base, *values], offset=offset, flags=flags, latency=NEAR)  # or a cache's

    def decode_call(self, args: list[str]) -> None:
        result = vector(args.pop(0)) if args[0][0] == "(" else []
        if args[0] in ("vprintf", "__assertfail"):
            return self.emit("nop" if args[0] == "vprintf" else "trap", [], [])
        outer, inner = self.scope, f"/{len(self.ops)}/"
        params, body = self.functions[args[0]]
        for param, arg in zip(params, vector(args[1]) if len(args) > 1 else [], strict=True):
            self.emit("mov", [inner + param], [arg], latency=0)
        self.inline(args[0], inner)
        self.scope, self.guard = outer, None
        for slot in set(re.findall(r"\[func_retval0(\+[1-9]\d*)?\]", body)) if result else ():
            self.emit("mov", [result[0] + slot], [f"{inner}func_retval0{slot}"], latency=0)
