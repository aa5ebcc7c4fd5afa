"""`make demo`: simulate a batch, post it to a running service, and draw one event."""

import time
from pathlib import Path

import numpy as np
from serving import serve

from trio_gpu import Client, simulate
from trio_gpu.plots import event_figure


def main() -> None:
    events = simulate(500_000, seed=1)
    with serve() as service:
        client = Client(service.url)
        client.reconstruct(*events[:1000].arrays)
        start = time.perf_counter()
        found = client.reconstruct(*events.arrays)
        seconds = time.perf_counter() - start
    error = np.linalg.norm(found.position_mm - events.true_position_mm, axis=1)[found.status == 0]
    print(f"posted {len(events):,} simulated Quadra events to {service.url}: {found.counts()}")
    print(f"mean error: {error.mean():.1f} mm")
    print(f"backend: {found.backend}")
    print(f"events per second: {len(events) / seconds:,.0f}, over HTTP")
    picture = Path("demo-output/event.png")
    picture.parent.mkdir(exist_ok=True)
    event_figure(events).savefig(picture)
    print(f"picture: {picture}")


if __name__ == "__main__":
    main()
