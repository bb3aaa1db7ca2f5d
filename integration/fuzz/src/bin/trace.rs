//! Any bytes as a trace file: an error, or a survey with a transfer in it.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok((transfers, _)) = spchain_traces::survey_trace_bytes(bytes) {
        assert!(transfers > 0);
    }
});
