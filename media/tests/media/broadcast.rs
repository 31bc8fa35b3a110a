//! Makes transport streams with a chosen clock. The whole-cluster tests record them too.

/// The ticks in a second.
pub(crate) const SECOND: u64 = 90_000;
const VIDEO: u16 = 0x100;
const AUDIO: u16 = 0x101;

/// Writes a stream of H.264 and AAC, with the tables of a seed file.
pub(crate) struct Writer {
    pub(crate) bytes: Vec<u8>,
    counters: [u8; 2],
}

impl Writer {
    pub(crate) fn new() -> Self {
        let seed = include_bytes!("../seeds/h264.ts");
        Self { bytes: seed[188..3 * 188].to_vec(), counters: [0; 2] }
    }

    /// Adds `seconds` of 25 pictures and 46.875 frames of sound each, with the clock starting at `stamp`.
    pub(crate) fn play(mut self, stamp: u64, seconds: u64) -> Self {
        // The start of a baseline sequence header, and 100 bytes of AAC at 48 kHz.
        const KEY: &[u8] = b"\0\0\0\x01\x67\x42\xc0\x1e\xda\x05\x07\xe4\0\0\0\x01\x65\x88";
        let sound = [&[0xff, 0xf1, 0x4c, 0x80, 0x0c, 0x9f, 0xfc][..], &[0x21; 93]].concat();
        let mut sound_frames = 0;
        for frame in 0..25 * seconds {
            let head = if frame % 25 == 0 { KEY } else { b"\0\0\0\x01\x41\x9a" };
            self.packet(VIDEO, stamp + frame * 3600, &[head, &[0x55; 300]].concat());
            if sound_frames * 1920 <= frame * 3600 {
                self.packet(AUDIO, stamp + sound_frames * 1920, &sound.repeat(3));
                sound_frames += 3;
            }
        }
        self
    }

    fn packet(&mut self, pid: u16, stamp: u64, data: &[u8]) {
        let stream = if pid == VIDEO { 0xe0 } else { 0xc0 };
        let field = |shift: u64| ((stamp >> shift << 1 | 1) as u16).to_be_bytes();
        let header = [0, 0, 1, stream, 0, 0, 0x80, 0x80, 5, 0x21 | (stamp >> 29) as u8 & 0xe];
        for (number, payload) in [&header[..], &field(15), &field(0), data].concat().chunks(182).enumerate() {
            let counter = &mut self.counters[usize::from(pid - VIDEO)];
            *counter = (*counter + 1) % 16;
            let [high, low] = (pid | if number == 0 { 0x4000 } else { 0 }).to_be_bytes();
            self.bytes.extend([0x47, high, low, 0x30 | *counter, 183 - payload.len() as u8, 0]);
            self.bytes.extend(vec![0xff; 182 - payload.len()]);
            self.bytes.extend(payload);
        }
    }
}
