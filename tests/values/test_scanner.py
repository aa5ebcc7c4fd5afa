import pytest

from trio_gpu import InputError, Scanner
from trio_gpu.values.scanner_values import as_scanner


def test_the_quadra():
    assert as_scanner("quadra") == Scanner(214, 2.25, 410, 20, 1060, 320, 760)
    assert Scanner().time_sigma_ps == pytest.approx(64.3919, abs=1e-4)
    assert Scanner(energy_fwhm_at_511=0.10).energy_eta == pytest.approx(0.96, abs=1e-3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_toml_as_people_save_it(tmp_path, encoding, end):
    text = end.join(["# détecteur, 3 µm", "[Scanner]", "CRT_ps = 380.5", "energy_fwhm_at_511 = 0.12", ""])
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    assert as_scanner(tmp_path / "s.toml") == Scanner(crt_ps=380.5, energy_fwhm_at_511=0.12)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("crt = 3", "unknown key 'crt'"),
        ("crt_ps = 214,5", "line 1"),
        ("crt_ps = 0.214", "crt_ps must be a number from 1"),
        ("radius_mm = nan", "radius_mm"),
        ('rings = "320"', "rings"),
        ("rings = 3.5", "whole number"),
        ("energy_fwhm_at_511 = 10", "0.10 for 10%"),
        ("energy_fwhm_at_511 = 0.1\nenergy_eta = 1", "not both"),
        ("", "no scanner values"),
    ],
)
def test_an_impossible_scanner_names_its_file_and_cause(tmp_path, text, words):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=f"s.toml.*{words}"):
        as_scanner(tmp_path / "s.toml")
