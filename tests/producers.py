"""Events written as other programs write them, each with its format's own library."""

import awkward
import h5py
import numpy as np
import petsird
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import scipy.io
import uproot

LIGHT = 0.299792458


def event_columns(events):
    hits = np.concatenate([events.positions_mm, events.times_ps[..., None], events.energies_kev[..., None]], axis=2)
    names = [name.format(k) for k in "123" for name in ("x{}_mm", "y{}_mm", "z{}_mm", "t{}_ps", "e{}_kev")]
    return dict(zip(names, hits.reshape(-1, 15).T.copy(), strict=True))


def per_hit(events):
    """Event number, x, y, z, time and energy of each hit, with the decays a microsecond apart."""
    number = np.repeat(np.arange(len(events)), 3)
    return (
        number,
        *events.positions_mm.reshape(-1, 3).T,
        events.times_ps.ravel() + 1e6 * number,
        events.energies_kev.ravel(),
    )


def hit_columns(events):
    number, x, y, z, t, e = per_hit(events)
    return shuffled(
        {"Event ID": number, "x [cm]": x / 10, "y_cm": y / 10, "z (cm)": z / 10, "time_ns": t / 1e3, "E [MeV]": e / 1e3}
    )


def take(columns, index):
    return {name: values[index] for name, values in columns.items()}


def shuffled(columns):
    return take(columns, np.random.default_rng(0).permutation(len(next(iter(columns.values())))))


def _gate9(events, position, energy):
    number, x, y, z, t, e = per_hit(events)
    columns = {"runID": (number // 100).astype("i4"), "eventID": (number % 100).astype("i4"), "time": t * 1e-12}
    columns |= {position + axis: values.astype("f4") for axis, values in zip("XYZ", (x, y, z), strict=True)}
    columns |= {f"sourcePos{axis}": events.true_position_mm[number, k].astype("f4") for k, axis in enumerate("XYZ")}
    return columns | {energy: (e / 1e3).astype("f4")}


def gate9_singles(events):
    return shuffled(_gate9(events, "globalPos", "energy"))


def gate9_hits(events):
    """Each photon has a first step, a later step, and an electron with an X-ray; each decay has a prompt photon."""
    first = _gate9(events, "pos", "edep")
    track = np.tile([2, 3, 4], len(events))

    def rows(share, delay_s, track, parent, pdg, gamma, source):
        kinds = {"trackID": track, "parentID": parent, "PDGEncoding": pdg, "gammaType": gamma, "sourceType": source}
        step = {"edep": first["edep"] * np.float32(share), "time": first["time"] + delay_s}
        step["posX"] = first["posX"] + np.float32(5 * (delay_s != 0))
        return (
            first
            | step
            | {name: np.broadcast_to(value, len(first["time"])).astype("i4") for name, value in kinds.items()}
        )

    prompt = take(rows(0, -1e-8, 1, 0, 22, 3, 3), slice(None, None, 3)) | {"edep": np.full(len(events), 1.157, "f4")}
    parts = [rows(0.25, 0, track, 0, 22, 2, 3), rows(0.5, 2e-11, track, 0, 22, 2, 3), prompt]
    parts += [rows(0.125, 3e-11, track + 10, track, 11, 0, 0), rows(0.125, 4e-11, track + 20, track + 10, 22, 0, 0)]
    return shuffled({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def gate10(events, ids=True):
    number, x, y, z, t, e = per_hit(events)
    columns = {"PostPosition_X": x, "PostPosition_Y": y, "PostPosition_Z": z, "GlobalTime": t / 1e3}
    columns |= {"TotalEnergyDeposit": e / 1e3} | ({"EventID": number.astype("i4")} if ids else {})
    return shuffled(columns | {f"EventPosition_{a}": events.true_position_mm[number, k] for k, a in enumerate("XYZ")})


def write_root(path, **trees):
    with uproot.recreate(path) as file:
        for name, columns in trees.items():
            file.mktree(name, {key: "string" if c.dtype.kind == "U" else c.dtype for key, c in columns.items()})
            if len(next(iter(columns.values()))):
                file[name].extend(
                    {k: awkward.Array(c.tolist()) if c.dtype.kind == "U" else c for k, c in columns.items()}
                )


def write_gate_ascii(path, c):
    """Singles or Hits, with six volume levels and GATE's four digits."""
    with open(path, "w") as file:
        for i in range(len(c["time"])):
            four = {name: f"{values[i]:10.3e}" for name, values in c.items()}
            line = f"{c['runID'][i]:7} {c['eventID'][i]:7} "
            if "edep" in c:
                line += (
                    f"1 0  0 12 3 0 -1 -1 {c['time'][i]:30.23e} {four['edep']} 1.0e-01 {four['posX']} {four['posY']} "
                )
                line += f"{four['posZ']} {c['PDGEncoding'][i]} {c['trackID'][i]} {c['parentID'][i]} 0 0 0 compt"
            else:
                line += f"0 {four['sourcePosX']} {four['sourcePosY']} {four['sourcePosZ']} "
                line += f" 0 12 3 0 -1 -1 {c['time'][i]:30.23e} "
                line += f"{four['energy']} {four['globalPosX']} {four['globalPosY']} {four['globalPosZ']} 0 0 0 0"
            print(f" {line} NULL NULL ", file=file)


def structured(columns):
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


def write_table(path, kind, columns):
    if kind in ("csv", "tsv"):
        pyarrow.csv.write_csv(
            pa.table(columns), path, pyarrow.csv.WriteOptions(delimiter="," if kind == "csv" else "\t")
        )
    elif kind == "parquet":
        pyarrow.parquet.write_table(pa.table(columns), path, row_group_size=77)
    elif kind in ("arrow", "arrow-stream"):
        table, options = pa.table(columns), pa.ipc.IpcWriteOptions(compression="zstd")
        with (pa.ipc.new_file if kind == "arrow" else pa.ipc.new_stream)(
            str(path), table.schema, options=options
        ) as out:
            out.write_table(table, 50)
    elif kind == "root":
        write_root(path, tree=columns)
    elif kind in ("hdf5", "hdf5-compound", "mat73"):
        with h5py.File(path, "w", userblock_size=512 * (kind == "mat73")) as file:
            for name, values in ({"rows": structured(columns)} if kind == "hdf5-compound" else columns).items():
                file[f"run/{name}"] = np.atleast_2d(values.T).astype(float) if kind == "mat73" else values
        if kind == "mat73":
            with open(path, "r+b") as file:
                file.write(b"MATLAB 7.3 MAT-file")
    else:
        with open(path, "wb") as file:
            if kind == "npy":
                np.save(file, structured(columns))
            elif kind == "npz":
                np.savez_compressed(file, **columns)
            else:
                plain = {
                    name.replace(" ", "_").strip("])").replace("[", "").replace("(", ""): c
                    for name, c in columns.items()
                }
                scipy.io.savemat(file, plain if kind == "mat" else {"events": plain})


def write_petsird(
    path, events, singles=False, tof_bins=3001, energy_bins=2000, sign=-1, moved=False, ndjson=False, edit=None
):
    """The Quadra, as 760 modules of one row of 320 crystals. `edit` may change the header's scanner."""

    def transform(angle=0, shift=(0, 0, 0)):
        c, s = np.cos(angle), np.sin(angle)
        return petsird.RigidTransformation(
            matrix=np.column_stack([[[c, -s, 0], [s, c, 0], [0, 0, 1]], shift]).astype("f4")
        )

    arc, pitch = 2 * np.pi / 760, 1060 / 320
    corners = [
        petsird.Coordinate(c=np.array([x, y, z], "f4"))
        for x in (0, 20)
        for y in (-210 * arc, 210 * arc)
        for z in (0, pitch)
    ]
    crystals = petsird.ReplicatedBoxSolidVolume(
        object=petsird.BoxSolidVolume(shape=petsird.BoxShape(corners=corners)),
        transforms=[transform(shift=(410, 0, ring * pitch - 530)) for ring in range(320)],
    )
    modules = petsird.ReplicatedDetectorModule(
        object=petsird.DetectorModule(detecting_elements=crystals),
        transforms=[transform((k + 0.5) * arc) for k in range(760)],
    )
    tof_edges, energy_edges = (
        np.linspace(-450, 450, tof_bins + 1, dtype="f4"),
        np.linspace(0, 800, energy_bins + 1, dtype="f4"),
    )
    scanner = petsird.ScannerInformation(
        scanner_geometry=petsird.ScannerGeometry(replicated_modules=[modules]),
        tof_bin_edges=[[petsird.BinEdges(edges=tof_edges)]],
        tof_resolution=[[214 * LIGHT / 2]],
        event_energy_bin_edges=[petsird.BinEdges(edges=energy_edges)],
        energy_resolution_at_511=[2.25 * 2.3548 / 511**0.5],
    )
    x, y, z = events.positions_mm.transpose(2, 0, 1)
    module, ring = np.floor(np.arctan2(y, x) / arc).astype(int) % 760, np.floor((z + 530) / pitch).astype(int)
    bins = energy_edges.searchsorted(events.energies_kev) - 1 + energy_bins * (ring + 320 * module)
    tof = tof_edges.searchsorted(sign * (events.times_ps[:, 1:] - events.times_ps[:, :1]) * LIGHT / 2) - 1
    blocks = []
    if moved:  # a quarter turn of the gantry, and then a shift
        scanner.gantry_alignment = transform(shift=(10, 0, 0))
        turn = petsird.GantryMovementTimeBlock(transforms=[transform(np.pi / 2)])
        blocks.append(petsird.TimeBlock.GantryMovementTimeBlock(turn))
    for k, part in enumerate(np.array_split(np.arange(len(events)), 3)):
        block = petsird.EventTimeBlock(time_interval=petsird.TimeInterval(start=k, stop=k + 1))
        if singles:
            pairs = zip(
                bins[part].ravel().tolist(), (events.times_ps[part] + 1e6 * part[:, None]).round().ravel(), strict=True
            )
            block.single_events = [
                [petsird.SingleEvent(detection_bin=b, time_offset_in_time_block=int(t)) for b, t in pairs]
            ]
        else:
            block.triple_events = [
                [[[petsird.TripleEvent(detection_bins=bins[i].tolist(), tof_indices=tof[i].tolist()) for i in part]]]
            ]
        blocks.append(petsird.TimeBlock.EventTimeBlock(block))
    if edit:
        edit(scanner)
    with (petsird.NDJsonPETSIRDWriter if ndjson else petsird.BinaryPETSIRDWriter)(str(path)) as writer:
        writer.write_header(petsird.Header(scanner=scanner))
        writer.write_time_blocks(blocks)
