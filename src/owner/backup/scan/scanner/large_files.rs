//! The steps of a scan that read a file too large for one step.

use std::io;

use super::Scanner;
use crate::owner::backup::scan::capture::Capture;
use crate::owner::backup::scan::events::ChangedFile;
use crate::owner::backup::scan::room::Cost;

impl Scanner {
    pub(super) fn begin_large_file(&mut self, file: ChangedFile) {
        if let Some(needs) = self.known_not_to_fit(&file) {
            return self.leave_out(&file, needs);
        }
        let may_not_fit = file.stat.size > self.allowance();
        self.open_large_file(file, may_not_fit.then(Cost::default));
    }

    fn open_large_file(&mut self, file: ChangedFile, trial: Option<Cost>) {
        match Capture::open(&self.context, &file.path) {
            Ok(capture) => {
                self.large_file = Some((file, capture));
                self.trial = trial;
            }
            Err(error) => self.skip_file(file, &error),
        }
    }

    /// Reads the next part of a file that may not fit. One that does is then read from the start.
    pub(super) fn continue_trial(
        &mut self,
        file: ChangedFile,
        mut capture: Capture,
        mut cost: Cost,
    ) {
        match capture.read_part(&self.context, &self.packer) {
            Ok(chunks) => cost.add(&self.packer, &chunks),
            Err(error) => return self.skip_file(file, &error),
        }
        if cost.bytes > self.allowance() {
            self.leave_out(&file, cost.bytes);
        } else if capture.is_read() {
            self.open_large_file(file, None);
        } else {
            self.large_file = Some((file, capture));
            self.trial = Some(cost);
        }
    }

    pub(super) fn continue_large_file(&mut self, file: ChangedFile, mut capture: Capture) {
        match self.read_large_part(&file, &mut capture) {
            Ok(true) => self.finish_file(file, capture.close()),
            Ok(false) => self.large_file = Some((file, capture)),
            Err(error) => self.skip_file(file, &error),
        }
    }

    /// Reads and packs the next part of a large file. Returns true if the file is complete.
    fn read_large_part(&mut self, file: &ChangedFile, capture: &mut Capture) -> io::Result<bool> {
        let chunks = capture.read_part(&self.context, &self.packer)?;
        self.pack_chunks(file, chunks);
        capture.try_finish(&self.context, &file.path)
    }
}
