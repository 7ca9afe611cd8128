//! Tests of `src/security/srtp/window.rs`.

use callout::internals::security::srtp::WideReplayWindow;

#[test]
fn a_wide_window_accepts_each_index_once_and_none_that_is_too_old() {
    let mut window = WideReplayWindow::default();
    let accepted = [100_000, 40_000, 100_000, 40_000, 30_000, 165_536, 100_001, 165_535]
        .map(|index| window.check_and_record(index));
    assert_eq!(accepted, [true, true, false, false, false, true, false, true]);
}
