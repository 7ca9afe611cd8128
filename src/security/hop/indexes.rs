//! The SRTCP indexes of one key. GCM gives its key away if an SSRC and an index meet twice, and peers choose
//! SSRCs. So each key counts all its packets as one run, and its two ends count in ranges that do not meet.

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// Indexes from here up are those of a sender that counts by key, as we do. RFC 3711 counts by SSRC, from zero.
pub const COUNTED_BY_KEY: u32 = 1 << 29;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Client,
    Server,
}

/// Asks for another block, which is to be given to [`Indexes::supply`]. It must not wait.
pub type Refill = Box<dyn Fn(Arc<Indexes>) + Send + Sync>;

pub struct Indexes {
    refill: Option<Refill>,
    stock: Mutex<Stock>,
}

struct Stock {
    block: Range<u32>,
    next: u32,
    spare: Option<Range<u32>>,
    is_refilling: bool,
}

impl End {
    /// Ours, of two servers: the one whose identity sorts first counts as a client does.
    pub fn between([ours, theirs]: [&str; 2]) -> Self {
        if ours < theirs { Self::Client } else { Self::Server }
    }

    pub fn range(self) -> Range<u32> {
        match self {
            Self::Client => COUNTED_BY_KEY..1 << 30,
            Self::Server => 1 << 30..1 << 31,
        }
    }

    /// A server's, for a key that a client has just uploaded. Its I_MESSAGE is good for ten minutes, and a server that
    /// restarts forgets having seen it. So the block begins where the clock says: 256 further for each millisecond.
    pub fn block_for_upload(unix_time: Duration) -> Range<u32> {
        let start = Self::Server.range().start + (unix_time.as_millis() % (1 << 20)) as u32 * 256;
        start..start + (1 << 26)
    }

    /// A server's, for a stored key after so many restarts. `None` if there have been too many.
    pub fn block_after_restarts(restarts: u32) -> Option<Range<u32>> {
        const SIZE: u32 = 1 << 22;
        let start =
            (Self::Server.range().start + (1 << 29)).checked_add(restarts.checked_sub(1)?.checked_mul(SIZE)?)?;
        Self::Server.range().contains(&start).then(|| start..start + SIZE)
    }
}

impl Indexes {
    pub fn new(block: Range<u32>, refill: Option<Refill>) -> Arc<Self> {
        Self { refill, stock: Stock { next: block.start, block, spare: None, is_refilling: false }.into() }.into()
    }

    /// `None` if they have run out.
    pub fn take(self: &Arc<Self>) -> Option<u32> {
        let mut stock = self.stock();
        let is_used_up = stock.next == stock.block.end;
        if let Some(spare) = stock.spare.take_if(|_| is_used_up) {
            (stock.next, stock.block) = (spare.start, spare);
        }
        let index = Some(stock.next).filter(|next| stock.block.contains(next));
        stock.next += u32::from(index.is_some());
        if let Some(refill) = &self.refill
            && stock.is_low()
            && !stock.is_refilling
        {
            stock.is_refilling = true;
            // It may supply the block at once, which takes the lock.
            drop(stock);
            refill(self.clone());
        }
        index
    }

    /// `None` if no block could be reserved. It is then asked for again.
    pub fn supply(&self, block: Option<Range<u32>>) {
        let mut stock = self.stock();
        (stock.spare, stock.is_refilling) = (block, false);
    }

    /// Whether it is time for another key.
    pub fn are_running_out(&self) -> bool {
        self.refill.is_none() && self.stock().is_low()
    }

    fn stock(&self) -> MutexGuard<'_, Stock> {
        self.stock.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Stock {
    fn is_low(&self) -> bool {
        self.spare.is_none() && self.next >= self.block.start.midpoint(self.block.end)
    }
}
