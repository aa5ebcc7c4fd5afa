"""Decays from a simulator of their own, and small files with the traits of real producers' output.

Units are mm, ps and keV, unless a producer's differ.
"""

import struct
from pathlib import Path

import numpy as np

LIGHT, MASS, RADIUS, SIGMA_PS = 0.299792458, 510.99895, 420.0, 64.0
POINT = np.array([50.0, -30.0, 20.0])
N = 200


# ---- physics: a hit is a dict of equal-length columns


def _flight(rng, origin, direction, energy, start_ps):
    """Photons of shape (n, k) to the ring, blurred. Also says which decays stay within its length."""
    o = origin[:, None]
    a, b = (direction[..., :2] ** 2).sum(2), (direction[..., :2] * o[..., :2]).sum(2)
    path = (np.sqrt(b * b + a * (RADIUS**2 - (o[..., :2] ** 2).sum(2))) - b) / a
    at = o + path[..., None] * direction
    time = start_ps[:, None] + path / LIGHT + rng.normal(0, SIGMA_PS, path.shape)
    energy = energy + 1.5 * np.sqrt(energy) * rng.normal(size=path.shape)
    return at, time, energy, (np.abs(at[..., 2]) < 500).all(1)


def decays(n=N, photons=3, seed=1, spread=0.0, start_s=0.0, first_id=0):
    """One row a photon, of n decays into two or three photons, a millisecond apart."""
    rng, m = np.random.default_rng(seed), 40 * n + 200
    u = rng.normal(size=(m, 3))
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    if photons == 2:
        direction, energy, fine = np.stack([u, -u], 1), np.full((m, 2), MASS), np.ones(m, bool)
    else:
        e1, e2 = rng.uniform(150, 480, (2, m))
        e3 = 2 * MASS - e1 - e2
        fine = (e3 > 150) & (e3 < 480)
        cos = np.clip((e3**2 - e1**2 - e2**2) / (2 * e1 * e2), -1, 1)[:, None]
        v = np.cross(u, rng.normal(size=(m, 3)))
        second = cos * u + np.sqrt(1 - cos**2) * v / np.linalg.norm(v, axis=1, keepdims=True)
        third = -(e1[:, None] * u + e2[:, None] * second)
        direction = np.stack([u, second, third / np.linalg.norm(third, axis=1, keepdims=True)], 1)
        energy = np.stack([e1, e2, e3], 1)
    origin = POINT + rng.uniform(-spread, spread, (m, 3))
    at, time, energy, inside = _flight(rng, origin, direction, energy, np.zeros(m))
    keep = np.flatnonzero(fine & inside)[:n]
    ids = first_id + np.arange(n)
    return {
        "event": np.repeat(ids, photons),
        "run": np.zeros(n * photons, int),
        "track": np.tile(np.arange(1, photons + 1), n),
        "parent": np.zeros(n * photons, int),
        "pdg": np.full(n * photons, 22),
        "at": at[keep].reshape(-1, 3),
        "t": (time[keep] + (start_s * 1e12 + (ids + 1) * 1e9)[:, None]).ravel(),
        "e": energy[keep].ravel(),
        "truth": np.repeat(origin[keep], photons, 0),
    }


def rows(hits, index):
    return {name: column[index].copy() for name, column in hits.items()}


def join(*parts):
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def by_time(hits):
    return rows(hits, np.argsort(hits["t"], kind="stable"))


def with_steps(hits, share=0.4, electron=False, seed=2):
    """A share of the photons leave their energy in two rows, 6 mm apart: their own, or an electron's."""
    rng = np.random.default_rng(seed)
    split = rng.uniform(size=len(hits["e"])) < share
    first, second = rows(hits, slice(None)), rows(hits, split)
    part = rng.uniform(0.3, 0.7, split.sum())
    second["e"] *= part
    first["e"][split] *= 1 - part
    step = rng.normal(size=(split.sum(), 3))
    second["at"] += 6 * step / np.linalg.norm(step, axis=1, keepdims=True)
    second["t"] += 20
    if electron:
        second["parent"], second["track"], second["pdg"][:] = second["track"], second["track"] + 10, 11
    return by_time(join(first, second))


def mixture():
    """N o-Ps decays and 5 N two-photon decays: a right reading has at most N triples."""
    return join(decays(), decays(5 * N, photons=2, seed=5, first_id=N))


# ---- producers' layouts


def _xyz(prefix, values, kind):
    return {prefix + axis: values[:, k].astype(kind) for k, axis in enumerate("XYZ")}


def gate9_singles(h):
    ids = {"runID": h["run"].astype("i4"), "eventID": h["event"].astype("i4")}
    rest = {"time": h["t"] / 1e12, "energy": (h["e"] / 1e3).astype("f4")}
    return ids | _xyz("sourcePos", h["truth"], "f4") | rest | _xyz("globalPos", h["at"], "f4")


def gate9_hits(h):
    ids = {"runID": "run", "eventID": "event", "trackID": "track", "parentID": "parent", "PDGEncoding": "pdg"}
    rest = {"time": h["t"] / 1e12, "edep": (h["e"] / 1e3).astype("f4")}
    ids = {name: h[key].astype("i4") for name, key in ids.items()}
    return ids | _xyz("sourcePos", h["truth"], "f4") | rest | _xyz("pos", h["at"], "f4")


def gate10(h, *more):
    keys = {"EventID": "event", "RunID": "run", "TrackID": "track", "ParentID": "parent", "PDGCode": "pdg"}
    base = _xyz("PostPosition_", h["at"], "f8") | {"TotalEnergyDeposit": h["e"] / 1e3, "GlobalTime": h["t"] / 1e3}
    return base | {name: h[keys[name]].astype("i4") for name in more}


def event_columns(h):
    out = {}
    for k in range(3):
        out |= {f"{axis}{k + 1}_mm": h["at"][k::3, j].copy() for j, axis in enumerate("xyz")}
        out |= {f"t{k + 1}_ps": h["t"][k::3].copy(), f"e{k + 1}_kev": h["e"][k::3].copy()}
    return out


def write_root(path, trees, **options):
    import uproot

    Path(path).parent.mkdir(exist_ok=True)
    with uproot.recreate(path, **options) as file:
        for name, columns in trees.items():
            file.mktree(name, {key: np.dtype((v.dtype, v.shape[1:])) for key, v in columns.items()})
            if len(next(iter(columns.values()))):
                file[name].extend(columns)


def write_npy(path, columns, stated=None):
    """As GATE pads it: the row count is 20 wide, and stays 0 until the file is closed."""
    table = np.rec.fromarrays(list(columns.values()), names=list(columns))
    count = len(table) if stated is None else stated
    head = f"{{'descr': {table.dtype.descr}, 'fortran_order': False, 'shape': ({count:20d},),}}"
    head += " " * (16 - (len(head) + 11) % 16) + "\n"
    Path(path).write_bytes(b"\x93NUMPY\x01\x00" + struct.pack("<H", len(head)) + head.encode() + table.tobytes())


def write_ascii_singles(path, h, without=()):
    lines = []
    for i in range(len(h["e"])):
        cells = {
            "ids": f"{h['run'][i]:7d} {h['event'][i]:7d}     0",
            "source": " ".join(f"{v:10.3e}" for v in h["truth"][i]),
            "volumes": f"    0 {i % 38:5d} {i % 7:5d}     0 {i % 25:5d}     0",
            "hit": f"{h['t'][i] / 1e12:30.23e} {h['e'][i] / 1e3:10.3e} " + " ".join(f"{v:10.3e}" for v in h["at"][i]),
            "compton": "   0    0",
            "rayleigh": "   0    0",
            "names": "NULL NULL",
        }
        lines.append(" " + " ".join(text for name, text in cells.items() if name not in without))
    Path(path).write_text("\n".join(lines) + "\n")


def write_mat73(path, fill):
    import h5py

    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_petsird(path, h, types=1, square=False, cross_tof=True, around=660, along=250):
    """Triples on a ring of 660 x 250 crystals. Further module types have no events."""
    import petsird as p

    def move(angle=0.0, x=0.0, z=0.0):
        c, s = np.cos(angle), np.sin(angle)
        return p.RigidTransformation(matrix=np.array([[c, -s, 0, x], [s, c, 0, 0], [0, 0, 1, z]], "f4"))

    def modules(around, along, radius):
        corners = [p.Coordinate(c=np.array([x, y, z], "f4")) for x in (-10, 10) for y in (-2, 2) for z in (-2, 2)]
        column = p.ReplicatedBoxSolidVolume(
            object=p.BoxSolidVolume(shape=p.BoxShape(corners=corners)),
            transforms=[move(x=radius, z=4 * (k + 0.5 - along / 2)) for k in range(along)],
        )
        turns = [move(2 * np.pi * k / around) for k in range(around)]
        return p.ReplicatedDetectorModule(object=p.DetectorModule(detecting_elements=column), transforms=turns)

    tof, levels = np.linspace(-800, 800, 801, dtype="f4"), np.linspace(0, 1500, 301, dtype="f4")

    def pair(a, b, filled, coarse, blank):
        return blank if b > a else filled if a == b or cross_tof else coarse

    def matrix(*values):
        return [[pair(a, b, *values) for b in range(types if square else a + 1)] for a in range(types)]

    scanner = p.ScannerInformation(
        scanner_geometry=p.ScannerGeometry(
            replicated_modules=[modules(around, along, RADIUS), modules(4, 4, 300)][:types]
        ),
        tof_bin_edges=matrix(p.BinEdges(edges=tof), p.BinEdges(edges=tof[[0, -1]]), p.BinEdges()),
        tof_resolution=matrix(32.0, 1000.0, 0.0),
        event_energy_bin_edges=[p.BinEdges(edges=levels)] * types,
        energy_resolution_at_511=[0.16] * types,
        triple_event_policy=p.TripleEventPolicy.OTHER,
    )
    module = np.rint(np.arctan2(h["at"][:, 1], h["at"][:, 0]) / (2 * np.pi) * 660).astype(int) % 660
    bins = (h["e"] // 5).astype(int) + 300 * ((h["at"][:, 2] // 4 + 125).astype(int) + 250 * module)
    triples = []
    for b, t in zip(bins.reshape(-1, 3), h["t"].reshape(-1, 3), strict=True):
        order = np.argsort(-b)
        index = ((t[order[0]] - t[order[1:]]) * LIGHT / 2 + 800) // 2
        triples.append(p.TripleEvent(detection_bins=b[order].tolist(), tof_indices=index.astype(int).tolist()))
    nested = [[[[] for _ in range(b + 1)] for b in range(a + 1)] for a in range(types)]
    nested[0][0][0] = triples
    block = p.EventTimeBlock(time_interval=p.TimeInterval(start=0, stop=1), triple_events=nested)
    with p.BinaryPETSIRDWriter(str(path)) as writer:
        writer.write_header(p.Header(scanner=scanner))
        writer.write_time_blocks([p.TimeBlock.EventTimeBlock(block)])
