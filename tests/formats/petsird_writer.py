"""Writes the triples of a .npz with whichever petsird library is first on the path: IN.npz OUT."""

import sys

import numpy as np
import petsird as p


def move(angle=0.0, x=0.0, z=0.0):
    c, s = np.cos(angle), np.sin(angle)
    return p.RigidTransformation(matrix=np.array([[c, -s, 0, x], [s, c, 0, 0], [0, 0, 1, z]], "f4"))


def main(source, target):
    corners = [p.Coordinate(c=np.array([x, y, z], "f4")) for x in (-10, 10) for y in (-2, 2) for z in (-2, 2)]
    crystals = p.ReplicatedBoxSolidVolume(
        object=p.BoxSolidVolume(shape=p.BoxShape(corners=corners)),
        transforms=[move(x=420, z=4 * k - 498) for k in range(250)],
    )
    modules = p.ReplicatedDetectorModule(
        object=p.DetectorModule(detecting_elements=crystals), transforms=[move(2 * np.pi * k / 660) for k in range(660)]
    )
    scanner = p.ScannerInformation(
        scanner_geometry=p.ScannerGeometry(replicated_modules=[modules]),
        tof_bin_edges=[[p.BinEdges(edges=np.linspace(-800, 800, 801, dtype="f4"))]],
        tof_resolution=[[32.0]],
        event_energy_bin_edges=[p.BinEdges(edges=np.linspace(0, 1500, 301, dtype="f4"))],
        energy_resolution_at_511=[0.16],
        triple_events_are_stored=True,
    )
    hits = np.load(source)
    at, time = hits["at"], hits["t"].reshape(-1, 3)
    module = np.rint(np.arctan2(at[:, 1], at[:, 0]) / (2 * np.pi) * 660).astype(int) % 660
    bins = (hits["e"] // 5 + 300 * (at[:, 2] // 4 + 125 + 250 * module)).astype(int).reshape(-1, 3)
    tof = (((time[:, :1] - time[:, 1:]) * 0.299792458 / 2 + 800) // 2).astype(int)
    triples = [p.TripleEvent(detection_bins=b, tof_indices=t) for b, t in zip(bins.tolist(), tof.tolist(), strict=True)]
    still = p.GantryMovementTimeBlock(transform=move())
    block = p.EventTimeBlock(time_interval=p.TimeInterval(start=0, stop=1), triple_events=[[[triples]]])
    with (p.NDJsonPETSIRDWriter if target.endswith("json") else p.BinaryPETSIRDWriter)(target) as writer:
        writer.write_header(p.Header(scanner=scanner))
        writer.write_time_blocks([p.TimeBlock.GantryMovementTimeBlock(still), p.TimeBlock.EventTimeBlock(block)])


if __name__ == "__main__":
    main(*sys.argv[1:])
