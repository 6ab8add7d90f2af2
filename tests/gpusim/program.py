"""Assembles decoded operations into the engine's instructions, by giving each register a slot."""

from .engine import NO_REG, Ins, handler
from .ptx import LANE_REGISTERS, LAUNCH_CONSTANTS, Decoder, Op, immediate


def last_uses_of_locals(ops: list[Op], labels: dict[str, int]) -> dict[str, int]:
    """The last use of each register that lives inside one basic block. Its slot is free after that."""
    starts = {labels[op.label] for op in ops if op.label} | {i + 1 for i, op in enumerate(ops) if op.label}
    last_use, home, block = {}, {}, 0
    for i, op in enumerate(ops):
        block += i in starts
        for name in [*op.sources, *([op.guard.lstrip("!")] if op.guard else [])]:
            home[name], last_use[name] = (block if home.get(name) == block else None), i
        for name in op.dests:
            fresh = name not in home and not op.guard
            home[name], last_use[name] = (block if fresh or home.get(name) == block else None), i
    return {name: i for name, i in last_use.items() if home[name] is not None}


class Program:
    """One kernel, ready to run. A negative slot names a constant; the parameters are the first constants."""

    def __init__(self, ptx: str, n_machine_registers: int) -> None:
        self.n_machine_registers = n_machine_registers
        decoded = Decoder(ptx)
        self.ops, self.params = decoded.ops, decoded.params
        named = [*self.params, *LAUNCH_CONSTANTS]
        self.constants, self.n_regs = [0] * len(named), len(LANE_REGISTERS)
        self._slots = {name: ~i for i, name in enumerate(named)} | {name: i for i, name in enumerate(LANE_REGISTERS)}
        self._last_uses, self._free = last_uses_of_locals(self.ops, decoded.labels), []
        self.code = (Ins * len(self.ops))()
        for i, op in enumerate(self.ops):
            self._assemble(i, op)
            if op.label:
                self.code[i].target = decoded.labels[op.label]

    def _slot(self, name: str) -> int:
        if name not in self._slots:
            if (value := immediate(name)) is not None:
                self._slots[name] = ~len(self.constants)
                self.constants.append(value)
            elif self._free and name in self._last_uses:
                self._slots[name] = self._free.pop()
            else:
                self._slots[name], self.n_regs = self.n_regs, self.n_regs + 1
        return self._slots[name]

    def _assemble(self, i: int, op: Op) -> None:
        ins, guard = self.code[i], op.guard and op.guard.lstrip("!")
        ins.run, ins.nd, ins.ns = handler(op.name), len(op.dests), len(op.sources)
        ins.d[: ins.nd], ins.s[: ins.ns] = list(map(self._slot, op.dests)), list(map(self._slot, op.sources))
        ins.guard, ins.negate = (self._slot(guard), guard != op.guard) if guard else (NO_REG, False)
        for key, value in op.fields.items():
            setattr(ins, key, value)
        for name in dict.fromkeys([*op.dests, *op.sources, guard]):
            if self._last_uses.get(name) == i:
                self._free.append(self._slots[name])
