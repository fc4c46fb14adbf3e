import tomllib
from pathlib import Path

from hil.campaign.plan import load_plan
from hil.inputs.files import load_waveform
from hil.tui.dialogs import Confirm, Message
from tests.hil.tui.driver import in_loop, using
from waveforms.frames import build_frame
from waveforms.metrics import measure_frame


@in_loop
async def test_a_waveform_is_checked_as_it_is_typed_then_saved_and_sent():
    async with using() as user:
        await user.go("waveform")
        await user.sees("silence 128", "training 576", "data 2304", "510.6 kbit/s", "PAPR")
        await user.press("e", *["down"] * 6, "4")
        await user.sees("fft_size: must be greater")
        assert user.app.frame.waveform.fft_size == 64
        await user.press("ctrl+s")
        await user.sees("Not saved")
        user.app.clear_notifications()

        await user.press("backspace", "1", "2", "8", "escape")
        wanted = load_waveform("long-cp").replace(fft_size=128)
        await user.sees("Valid", "(edited)", f"{measure_frame(build_frame(wanted)).papr_db:.1f} dB")
        assert user.screen.fields["cp"].placeholder == "160"

        Path("mine.toml").write_text("# precious")
        for reply in "ny":
            assert Path("mine.toml").read_text() == "# precious"
            await user.answer("s", "mine.toml")
            await user.dialog(Confirm)
            await user.press(reply)
        await user.sees("Saved mine.toml")
        assert load_waveform("mine.toml") == wanted
        assert "cp" not in Path("mine.toml").read_text().split()

        live = await user.go("live")
        await user.until(lambda: live.latest)
        assert live.latest.setup.frame.waveform == wanted
        assert live.latest.totals["joint"]["ber"] == 0


@in_loop
async def test_presets_and_files_open_and_a_bad_one_changes_nothing():
    Path("bad.toml").write_text('scheme = "[b]ofdm"')
    async with using("two-plutos") as user:
        await user.go("waveform")
        await user.press("o")
        await user.dialog()
        await user.press("down", "end", "enter")
        await user.until(lambda: user.app.frame.waveform == load_waveform("single-carrier"))
        await user.sees("rolloff")
        assert "fft_size" not in user.text

        await user.answer("o", "bad.toml")
        assert "[b]ofdm" in (await user.dialog(Message)).what
        await user.press("enter", "e", "enter", "home", "enter")
        await user.until(lambda: user.app.frame.waveform.scheme == "stbc-ofdm")
        await user.sees("fft_size")

        await user.press("escape")
        campaign = await user.go("campaign")
        await user.press("w")
        await user.until(lambda: "[waveform]" in campaign.editor.text)
        assert load_plan(tomllib.loads(campaign.editor.text)).campaign.waveform == user.app.waveform
