"""One PTX kernel, as a C function."""

import re
from typing import NamedTuple

from .opcodes import MEMORY, SPECIAL, Unsupported, rule


class _Instruction(NamedTuple):
    line: int
    guard: str
    opcode: str
    operands: list[str]


def _post_dominators(successors: list[list[int]]) -> list[int]:
    """Each block's immediate post-dominator. Block 0 is the exit."""
    every = set(range(len(successors)))
    after, before = [{0}] + [every] * (len(every) - 1), None
    while after != before:
        before = list(after)
        for k in range(len(every) - 1, 0, -1):
            after[k] = {k} | set.intersection(*(after[s] for s in successors[k]))
    return [max(after[k] - {k}, key=lambda s: len(after[s]), default=0) for k in range(len(every))]


class Kernel:
    """One `.entry`, parsed into basic blocks."""

    def __init__(self, name: str, head: str, body: str, first_line: int) -> None:
        self.name, self.opcodes = name, set[str]()
        found = re.findall(r"\.param (?:\.align \d+ )?\.[subf](\d+) (?:\.ptr .*?)?(\w+)(?:\[(\d+)\])?,?$", head, re.M)
        self.params = {param: int(bits) // 8 * int(count or 1) for bits, param, count in found}
        self.most_threads = int((re.findall(r"\.maxntid (\d+)", head) or [1024])[0])
        self.shared: dict[str, int] = {}
        self.widths: dict[str, str] = {}
        self.labels: dict[str, int] = {}
        self.blocks: list[list[_Instruction]] = [[], []]
        for line, text in enumerate(map(str.strip, body.splitlines()), first_line):
            if not text or text.startswith(".pragma"):
                continue
            if m := re.fullmatch(r"\.reg \.(\w+)\s+(%[a-z]+)<\d+>;", text):
                self.widths[m[2]] = m[1]
            elif m := re.fullmatch(r"\.shared \.align \d+ \.b8 (\w+)\[(\d+)\];", text):
                self.shared[m[1]] = int(m[2])
            elif m := re.fullmatch(r"([$\w]+):", text):
                self.blocks += [[]] if self.blocks[-1] else []
                self.labels[m[1]] = len(self.blocks) - 1
            elif m := re.fullmatch(r"(?:@(!?%\w+)\s+)?([a-z][\w.]*)([^;]*);", text):
                self.blocks[-1].append(_Instruction(line, m[1] or "", m[2], re.findall(r"\{.*?\}|[^,\s]+", m[3])))
                self.blocks += [[]] if m[2] in ("bra", "bra.uni", "ret") else []
            else:
                raise Unsupported(f"PTX line {line}: {text}")

    def value(self, operand: str) -> str:
        if m := re.fullmatch(r"(!?)%([a-z]+\d+)", operand):
            return f"{m[1]}r_{m[2]}"
        if re.fullmatch(r"0[fd][0-9A-F]+|-?(0x[0-9A-Fa-f]+|\d+)", operand):
            return re.sub("^0[fd]", "0x", operand) + "ull"
        if operand in self.shared:
            return f"({list(self.shared).index(operand) + 1}ull << SHARED)"
        if operand in self.params:
            return f"(u64)param[{list(self.params).index(operand)}]"
        if operand not in SPECIAL:
            raise Unsupported(f"unknown operand {operand}")
        return SPECIAL[operand]

    def call(self, opcode: str, *values: str) -> str:
        self.opcodes.add(opcode)
        return f"{opcode.replace('.', '_')}({', '.join(values + ('0',) * (4 - len(values)))})"

    def access(self, i: _Instruction, found: re.Match[str]) -> str:
        verb, space, add, count, letter, bits = found.groups()
        place, data = (i.operands[0], i.operands[1]) if verb in ("st", "red") else (i.operands[1], i.operands[0])
        base, _, offset = place.strip("[]").partition("+")
        kind, size = letter.replace("f", "b") + bits, int(bits) // 8 * int(count or 1)
        what = {"ld": "LOAD", "st": "STORE"}.get(verb, "ATOMIC")
        if bool(add) != (what == "ATOMIC") or (space == "param" and verb != "ld"):
            raise Unsupported(f"PTX line {i.line}: {i.opcode} {place}")
        if space == "param":  # by its name, or through a register that holds its address
            pointer = f"{self.value(base)} + {offset or 0}"
        else:
            narrow = "(u32)" if self.widths.get(base.rstrip("0123456789")) == "b32" else ""
            pointer = f"reach({space.upper()}, {narrow}({self.value(base)} + {offset or 0}), {size}, {what}, {i.line})"
        if what == "ATOMIC":
            flush = ".ftz" if (space, letter, bits) == ("global", "f", "32") else ""
            total = self.call(f"add{flush}.{letter}{bits}", "old", self.value(i.operands[-1]))
            code = f"u64 old = *p; *p = {total};" + (f" {self.value(data)} = old;" if verb == "atom" else "")
        else:
            form = "{0} = p[{1}];" if verb == "ld" else "p[{1}] = {0};"
            code = " ".join(form.format(self.value(each), k) for k, each in enumerate(re.findall(r"[^{},\s]+", data)))
        return f"{kind} *p = (void *)({pointer}); {code}"

    def statements(self, block: list[_Instruction], fuse: bool) -> list[str]:
        lines: list[str] = []
        products: dict[str, list[str]] = {}  # registers that hold a product, and its factors
        for i in block:
            if found := re.fullmatch(MEMORY, i.opcode):
                code = self.access(i, found)
            elif i.opcode in ("bra", "bra.uni", "ret"):
                code = f"goto B{self.labels[i.operands[0]] if i.operands else 0};"
            elif (i.opcode, i.operands) == ("bar.sync", ["0"]):
                code = f"barrier({i.line});"
            elif i.opcode == "shfl.sync.bfly.b32":
                target, _, valid = i.operands[0].partition("|")
                code = f"{self.value(target)} = shuffle({', '.join(map(self.value, i.operands[1:]))}, {i.line});"
                code += f" {self.value(valid)} = 1;" if valid else ""
            elif fuse and re.fullmatch(r"(add|sub)(\.ftz)?\.f32", i.opcode) and products.keys() & i.operands[1:]:
                signs = ["", " ^ 1u << 31" if i.opcode.startswith("sub") else ""]
                k = 0 if i.operands[1] in products else 1
                a, b, c = map(self.value, [*products[i.operands[1 + k]], i.operands[2 - k]])
                fused = self.call("fma.rn" + i.opcode[3:], a + signs[k], b, c + signs[1 - k])
                code = f"{self.value(i.operands[0])} = {fused};"
            else:
                rule(i.opcode)
                code = f"{self.value(i.operands[0])} = {self.call(i.opcode, *map(self.value, i.operands[1:]))};"
            written = set(re.findall(r"%\w+", "".join(i.operands[:1])))
            products = {to: factors for to, factors in products.items() if written.isdisjoint([to, *factors])}
            if i.opcode in ("mul.f32", "mul.ftz.f32") and not i.guard and written.isdisjoint(i.operands[1:]):
                products[i.operands[0]] = i.operands[1:]
            skipped = f" else note(0, {i.line});" if found and found[2] == "global" else ""
            lines.append(f"if ({self.value(i.guard)}) {{ {code} }}{skipped}" if i.guard else f"{{ {code} }}")
        return lines

    def in_c(self, fuse: bool) -> str:
        lines, successors, accesses = [], [[0]], [0]
        for k, block in enumerate(self.blocks[1:], 1):
            lines += [f"B{k}: note({k}, {block[0].line if block else 0});", *self.statements(block, fuse)]
            onward = [(k + 1) % len(self.blocks)]
            if block and (last := block[-1]).opcode in ("bra", "bra.uni", "ret"):
                onward = [self.labels[last.operands[0]] if last.operands else 0] + (onward if last.guard else [])
            successors.append(onward)
            accesses.append(sum(bool(re.fullmatch(MEMORY, i.opcode)) and ".global" in i.opcode for i in block))
        body = "\n".join(lines)
        registers = ", ".join(f"{name} = -1" for name in sorted(set(re.findall(r"\br_\w+", body))))
        rows = zip(map(len, self.blocks), accesses, _post_dominators(successors), strict=True)
        table = ", ".join(f"{{{a}, {b}, {c}}}" for a, b, c in rows)
        shared = ", ".join(map(str, [*self.shared.values(), 0]))
        return (
            f"static void run_{self.name}(void) {{\nu64 {registers or 'none'};\n{body}\nB0: note(0, 0);\n}}\n"
            f"const Kernel kernel_{self.name} = {{run_{self.name}, (Block[]){{{table}}}, (int[]){{{shared}}}}};"
        )
