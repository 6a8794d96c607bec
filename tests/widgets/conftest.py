import pytest
from gui import working_threads
from qtpy.QtCore import QSettings


@pytest.fixture
def viewer(make_napari_viewer):
    """A real viewer. Its widgets' threads have ended before the next test starts."""
    viewer = make_napari_viewer()
    yield viewer
    viewer.window.remove_dock_widget("all")
    for thread in working_threads():
        thread.join()


@pytest.fixture(autouse=True)
def _no_warm_up(request, monkeypatch):
    """It would run in nearly every test, so only those that ask for `warm_up` have it."""
    if "warm_up" not in request.fixturenames:
        monkeypatch.setattr("napari_nonlocal.widgets.denoise.warm_up.WarmUp.start", lambda *_: None)


@pytest.fixture(autouse=True)
def _own_settings(tmp_path):
    """The recent camera profiles are the test's, and not the user's."""
    QSettings.setPath(QSettings.Format.IniFormat, QSettings.Scope.UserScope, str(tmp_path / "qt"))


@pytest.fixture
def warm_up(monkeypatch):
    monkeypatch.setattr("napari_nonlocal.widgets.denoise.warm_up._QUIET_SECONDS", 0)


@pytest.fixture
def open_widget(viewer):
    """Open a widget by its display name, through the manifest."""
    from npe2 import PluginManager

    PluginManager.instance().discover()
    return lambda name: viewer.window.add_plugin_dock_widget("napari-nonlocal", name)[1]
