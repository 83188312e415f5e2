"""Linear models for panels: the same entities, observed again and again."""

from service.engine.models.panel.spec import PanelSpec

SPEC = PanelSpec
