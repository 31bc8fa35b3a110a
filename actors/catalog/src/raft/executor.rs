//! How openraft spawns and waits.

use std::time::Duration;

use openraft::{AsyncRuntime, TokioRuntime};
use tokio::task::{JoinError, JoinHandle};
use tokio::time::{Instant, Sleep, Timeout, error::Elapsed};

/// openraft gives a follower one heartbeat interval to sync its log and answer, which a loaded machine misses
/// time after time. No wait is shorter than this.
pub(super) const PATIENCE: Duration = Duration::from_millis(1500);

/// Keeps openraft's tasks on the thread that started it, so that they end with the node.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct LocalExecutor;

impl AsyncRuntime for LocalExecutor {
    type JoinError = JoinError;
    type JoinHandle<T: Send + 'static> = JoinHandle<T>;
    type Sleep = Sleep;
    type Instant = Instant;
    type TimeoutError = Elapsed;
    type Timeout<R, T: Future<Output = R> + Send> = Timeout<T>;
    type ThreadLocalRng = <TokioRuntime as AsyncRuntime>::ThreadLocalRng;
    type OneshotSender<T: Send> = <TokioRuntime as AsyncRuntime>::OneshotSender<T>;
    type OneshotReceiverError = <TokioRuntime as AsyncRuntime>::OneshotReceiverError;
    type OneshotReceiver<T: Send> = <TokioRuntime as AsyncRuntime>::OneshotReceiver<T>;

    fn spawn<T: Future<Output: Send + 'static> + Send + 'static>(future: T) -> JoinHandle<T::Output> {
        tokio::task::spawn_local(future)
    }

    fn sleep(duration: Duration) -> Sleep {
        tokio::time::sleep(duration)
    }

    fn sleep_until(deadline: Instant) -> Sleep {
        tokio::time::sleep_until(deadline)
    }

    fn timeout<R, F: Future<Output = R> + Send>(duration: Duration, future: F) -> Timeout<F> {
        tokio::time::timeout(duration.max(PATIENCE), future)
    }

    fn timeout_at<R, F: Future<Output = R> + Send>(deadline: Instant, future: F) -> Timeout<F> {
        tokio::time::timeout_at(deadline, future)
    }

    fn is_panic(error: &JoinError) -> bool {
        error.is_panic()
    }

    /// openraft draws only its election timeout, from a range of one value. The chance in our elections comes
    /// from the runtime, which a simulation seeds.
    fn thread_rng() -> Self::ThreadLocalRng {
        TokioRuntime::thread_rng()
    }

    fn oneshot<T: Send>() -> (Self::OneshotSender<T>, Self::OneshotReceiver<T>) {
        TokioRuntime::oneshot()
    }
}
