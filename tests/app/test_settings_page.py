"""The manual's page of settings has every setting, and no other."""

import re
from pathlib import Path

import sipmark_scheduler.service.periodic
import sipmark_scheduler.web.site  # noqa: F401 (with the above, it defines every group)
from sipmark.app.settings import PREFIX, EnvironmentSettings

PAGE = Path(__file__).parents[2] / "docs" / "settings.md"


def groups_below(base):
    return [each for group in base.__subclasses__() for each in (group, *groups_below(group))]


def test_each_setting_has_a_row():
    groups = groups_below(EnvironmentSettings)
    settings = {PREFIX + name.upper() for group in groups for name in group.model_fields}
    assert set(re.findall(rf"^\| `({PREFIX}\w+)` \|", PAGE.read_text(), re.M)) == settings
