//! What every command needs: a way to ask the node, and a way to print the answer.
//!
//! With `--json`, a node's answer is printed as it arrived. So a newer daemon's extra keys are
//! kept, and keys that an older daemon lacks are not made up.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::exit::{Exit, Outcome};
use super::interrupt::LongWork;
use super::output::{self, Meter, paragraph, say};
use crate::daemon::api::Request;
use crate::daemon::{Failure, run, setup};
use crate::sim::report::Report;
use crate::store::home::Paths;
use crate::sys::Interrupt;

/// The global options of one run of the program.
pub struct Session {
    pub paths: Paths,
    /// Answers are printed as JSON, and not in words.
    pub json: bool,
}

impl Session {
    /// Has a node carry out the request, and shows its progress meanwhile.
    pub async fn ask(&self, request: Request) -> Result<Value, Failure> {
        let watched = LongWork::of(&request).and_then(|work| Some((work, Interrupt::catch()?)));
        let asking = async {
            let mut meter = Meter::default();
            let answer = run::command(&self.paths, request, |reading| meter.show(reading)).await;
            answer.map_err(|failure| setup::recognise_missing_keys(&self.paths, failure))
        };
        let Some((work, mut interrupt)) = watched else { return asking.await };
        tokio::select! {
            answer = asking => return answer,
            () = interrupt.pressed() => {}
        }
        output::note(&format!("\n{}", work.aftermath(&self.paths).await));
        interrupt.end_process()
    }

    /// Like [`Self::ask`], for an answer that the command goes on to work with.
    pub async fn ask_for<T: DeserializeOwned>(&self, request: Request) -> Result<T, Failure> {
        Ok(serde_json::from_value(self.ask(request).await?)?)
    }

    /// Asks and prints, for a command that has succeeded whenever it has an answer.
    pub async fn ask_and_print<T: DeserializeOwned>(
        &self,
        request: Request,
        in_words: impl FnOnce(&T),
    ) -> Outcome {
        self.print_received(self.ask(request).await?, |_| Exit::Done, in_words)
    }

    /// Prints a node's answer. `exit_code` is called first, with or without `--json`.
    pub fn print_received<T: DeserializeOwned>(
        &self,
        received: Value,
        exit_code: impl FnOnce(&T) -> Exit,
        in_words: impl FnOnce(&T),
    ) -> Outcome {
        let answer = T::deserialize(&received)?;
        let exit = exit_code(&answer);
        if self.json {
            output::json_value(&received);
        } else {
            in_words(&answer);
        }
        Ok(exit)
    }

    /// Prints an answer that the command has made itself.
    pub fn print<T: Serialize>(&self, answer: &T, in_words: impl FnOnce(&T)) -> Outcome {
        if self.json {
            output::json(answer);
        } else {
            in_words(answer);
        }
        Ok(Exit::Done)
    }

    /// Prints the result of `plan` or `simulate`.
    pub fn print_report(&self, report: Report) {
        if self.json {
            return output::json_value(&report.json);
        }
        for (index, table) in report.tables.into_iter().enumerate() {
            if index > 0 {
                say!("");
            }
            paragraph(0, &table.title);
            output::table(&table.headings, table.headings.len(), table.rows);
        }
    }
}
