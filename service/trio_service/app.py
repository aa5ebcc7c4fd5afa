"""The FastAPI application."""

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

from trio_gpu import __version__

from . import (
    acquisition_images,
    acquisition_routes,
    event_routes,
    image_routes,
    openapi,
    simulation_routes,
    status_routes,
)
from .gate import Gate
from .refusals import HANDLERS
from .runtime import Runtime


def create_app(runtime: Runtime) -> FastAPI:
    app = FastAPIOffline(
        title="trio-gpu",
        version=__version__,
        summary="Vertices and images from three-photon PET events, in mm, ps and keV. Not a medical device.",
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},
        exception_handlers=HANDLERS,
    )
    app.state.runtime = runtime
    for module in (
        event_routes,
        image_routes,
        acquisition_routes,
        acquisition_images,
        simulation_routes,
        status_routes,
    ):
        app.include_router(module.router)
    app.add_middleware(Gate, runtime=runtime)
    document = app.openapi()
    openapi.complete(document, needs_token=runtime.settings.token is not None)
    app.openapi = lambda: document  # type: ignore[method-assign]
    return app
