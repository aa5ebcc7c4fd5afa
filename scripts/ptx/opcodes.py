"""What each PTX opcode computes, as C."""

import re
from functools import cache


class Unsupported(Exception):
    """The PTX holds something that is not modelled."""


# An opcode's pattern, and its result in C. a to d have the type t; A to D are their raw bits.
_INT, _ANY = r"\.(?P<t>[sub](?:16|32|64))", r"\.(?P<t>pred|[subf](?:16|32|64))"
_F32, _REAL = r"(?:\.ftz)?\.(?P<t>f32)", r"(?:\.ftz)?\.(?P<t>f32|f64)"
_TO_INT, _FROM_INT = r"\.(?P<to>[su](?:8|16|32|64))", r"\.(?P<t>[su](?:8|16|32|64))"
_ARITHMETIC = {"add": "a + b", "sub": "a - b", "mul": "a * b"}
_ORDER = {"eq": "a == b", "ne": "a < b || a > b", "lt": "a < b", "le": "a <= b", "gt": "a > b", "ge": "a >= b"}
_ROUND = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_RULES = {
    rf"mov{_ANY}|cvta\.to\.global\.u64": "A",
    rf"selp{_ANY}": "C & 1 ? A : B",
    rf"and{_ANY}": "a & b",
    rf"or{_ANY}": "a | b",
    rf"xor{_ANY}": "a ^ b",
    rf"not{_INT}": "~a",
    r"not\.(?P<t>pred)": "!a",
    rf"add{_INT}": "a + b",
    rf"sub{_INT}": "a - b",
    rf"mul\.lo{_INT}": "a * b",
    rf"mad\.lo{_INT}": "a * b + c",
    rf"mul\.wide{_INT}": "(u64)a * (u64)b",
    rf"mad\.wide{_INT}": "(u64)a * (u64)b + C",
    rf"mul\.hi{_INT}": "(__int128)a * b >> 8 * sizeof a",
    rf"neg{_INT}": "-a",
    rf"abs{_INT}": "a < 0 ? -a : a",
    rf"div{_INT}": "b ? a / b : -1",
    rf"rem{_INT}": "b ? a % b : a",
    r"shf\.l\.wrap\.(?P<t>b32)": "((u64)b << 32 | a) << c % 32 >> 32",
    r"shf\.r\.wrap\.(?P<t>b32)": "((u64)b << 32 | a) >> c % 32",
    r"bfe\.(?P<t>u32|u64)": "(u32)C ? (u64)a >> (u32)B & ~0ull >> (64 - (u32)C) : 0",
    r"bfi\.(?P<t>b32)": "(b & ~(~(~0ull << d) << c)) | (a & ~(~0ull << d)) << c",
    rf"copysign{_REAL}": "copysign(b, a)",
    rf"min{_INT}": "a < b ? a : b",
    rf"max{_INT}": "a > b ? a : b",
    rf"shl{_INT}": "(u32)B < 64 ? A << (u32)B : 0",
    rf"shr{_INT}": "(__int128)a >> ((u32)B < 64 ? (u32)B : 64)",
    **{rf"{name}(?:\.rn)?{_REAL}": code for name, code in _ARITHMETIC.items()},
    rf"fma\.rn{_F32}": "fmaf(a, b, c)",
    r"fma\.rn\.(?P<t>f64)": "fma(a, b, c)",
    rf"div\.rn{_REAL}": "a / b",
    rf"rcp\.rn{_REAL}": "1 / a",
    rf"sqrt\.rn{_REAL}": "sqrt(a)",
    rf"neg{_REAL}": "-a",
    rf"abs{_REAL}": "fabs(a)",
    rf"min{_REAL}": "least(a, b)",
    rf"max{_REAL}": "-least(-a, -b)",
    rf"div\.approx{_F32}": "fabsf(b) > 0x1p126f ? a * copysignf(0, b) : ulps((f64)a / b, 2)",
    rf"rcp\.approx{_F32}": "ulps(1.0 / a, 1)",
    rf"rsqrt\.approx{_F32}": "ulps(1 / sqrt(a), 2)",
    rf"sqrt\.approx{_F32}": "ulps(sqrt(a), 2)",
    rf"ex2\.approx{_F32}": "ulps(exp2(a), 2)",
    rf"lg2\.approx{_F32}": "approx(log2(a), 0x1p-22 * fmax(1, fabs(log2(a))))",
    **{rf"setp\.{name}(?:\.ftz)?{_ANY}": code for name, code in _ORDER.items()},
    **{rf"setp\.{name}{_INT}": _ORDER[same] for name, same in {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge"}.items()},
    **{rf"setp\.{name}u{_REAL}": f"{code} || a != a || b != b" for name, code in _ORDER.items()},
    rf"setp\.nan{_REAL}": "a != a || b != b",
    rf"setp\.num{_REAL}": "a == a && b == b",
    rf"cvt{_TO_INT}{_FROM_INT}": "a",
    rf"cvt\.rn\.(?P<to>f32|f64){_FROM_INT}": "a",
    r"cvt(?:\.ftz)?\.(?P<to>f64)\.(?P<t>f32)": "a",
    r"cvt\.rn(?:\.ftz)?\.(?P<to>f32)\.(?P<t>f64)": "a",
    **{rf"cvt\.{name}(?:\.ftz)?\.(?P<t>f32|f64)\.(?P=t)": f"{call}(a)" for name, call in _ROUND.items()},
    **{rf"cvt\.{name}(?:\.ftz)?{_TO_INT}\.(?P<t>f32|f64)": f"SATURATE({call}(a))" for name, call in _ROUND.items()},
}
MEMORY = (
    r"(ld|st|atom|red)(?:\.volatile|\.relaxed\.gpu)?\.(param|global|shared)(?:\.nc)?"
    r"(\.add)?(?:\.v([24]))?\.([subf])(8|16|32|64)"
)
SPECIAL = {"%tid.x": "tid", "%ntid.x": "ntid", "%ctaid.x": "ctaid", "%nctaid.x": "nctaid", "%laneid": "tid % 32"}


@cache
def rule(opcode: str) -> tuple[re.Match[str], str]:
    for pattern, code in _RULES.items():
        if found := re.fullmatch(pattern, opcode):
            return found, code
    raise Unsupported(f"unknown opcode {opcode}")


def c_function(opcode: str) -> str:
    """An opcode as a C function from raw bits to raw bits."""
    found, code = rule(opcode)
    kind = found.groupdict().get("t") or "u64"
    if opcode.startswith(("mov", "selp")):
        kind = kind.replace("f", "b")
    result = "pred" if opcode.startswith("setp") else "u64" if ".wide" in opcode else found.groupdict().get("to", kind)
    if code.startswith("SATURATE"):
        bits, x = int(result[1:]), code.removeprefix("SATURATE")
        low, high = (-(2 ** (bits - 1)), 2 ** (bits - 1)) if result[0] == "s" else (0, 2**bits)
        nan = 2 ** (bits - 1) if "64" in opcode else 0
        code = f"a != a ? {nan}ull : {x} >= {high}.0 ? {high - 1}ull : (u64)({result})fmax({x}, {low}.0)"
    flush = "ftz" if ".ftz" in opcode else ""
    read = {"f32": flush + "(to_f32(%s))", "f64": "to_f64(%s)"}.get(kind, f"({kind})%s")
    write = {"f32": f"of_f32({flush}(%s))", "f64": "of_f64(%s)"}.get(result, f"({result})(%s)")
    operands = ", ".join(f"{name.lower()} = {read % name}" for name in "ABCD")
    head = f"OP u64 {opcode.replace('.', '_')}(u64 A, u64 B, u64 C, u64 D)"
    return f"{head} {{ {kind} {operands}; return {write % code}; }}"
