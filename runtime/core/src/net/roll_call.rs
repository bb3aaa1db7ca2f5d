//! Asks whether the process behind a connection still runs. It tells a host that has restarted
//! from a second process with the same key.

use std::convert::Infallible;

use quinn::{RecvStream, SendStream};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::limits;

const QUESTION: u8 = 2;
const ANSWER: u8 = 3;

/// One for each connection.
#[derive(Default)]
pub(super) struct RollCall {
    wanted: Notify,
    answered: Notify,
}

impl RollCall {
    pub(super) async fn is_answered(&self) -> bool {
        let answer = self.answered.notified();
        self.wanted.notify_one();
        timeout(limits::ROLL_CALL_WAIT, answer).await.is_ok()
    }

    /// Asks and answers on the stream of the hellos. The lanes notice when the connection ends.
    pub(super) async fn attend(&self, mut send: SendStream, mut receive: RecvStream) -> Infallible {
        let mut heard = [0];
        loop {
            let say = tokio::select! {
                () = self.wanted.notified() => Some(QUESTION),
                read = receive.read(&mut heard) => match (read, heard) {
                    (Ok(Some(_)), [QUESTION]) => Some(ANSWER),
                    (Ok(Some(_)), [ANSWER]) => {
                        self.answered.notify_waiters();
                        None
                    }
                    _ => break,
                },
            };
            if send.write_all(say.as_slice()).await.is_err() {
                break;
            }
            sleep(limits::ROLL_CALL_PAUSE).await;
        }
        std::future::pending().await
    }
}
