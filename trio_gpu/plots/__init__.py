"""Pictures, as Matplotlib figures."""

from .event import event_figure
from .study import study_figures
from .views import three_views

__all__ = ["event_figure", "study_figures", "three_views"]
