//! The command line's imports and exports. The file travels in pieces, and the daemon parses it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, mpsc};

use super::encode;
use crate::bulk::{self, BadRecord, Export, Import, ImportFailure, Options, Summary};
use crate::cache::{Caller, Refusal};
use crate::net::call::{Attempt, Call};

/// The first byte of an ADMINISTER request that is a [`TransferStep`]. No request in JSON starts with it.
pub const MARK: u8 = 0;
/// The second byte of a step that is a piece of the file.
const PIECE: u8 = 0;
/// What a piece's frame takes besides the piece.
const FRAME_OVERHEAD_BYTES: usize = 7;
/// With its frame, this fits the buffer that any connection may have.
const MAX_PIECE_BYTES: usize = 63 << 10;
const BAD_RECORDS_A_REPLY: usize = 1024;

const NO_TRANSFER: Refusal =
    Refusal::Invalid("the connection to the daemon was lost on the way; start again");

/// A connection has one transfer at a time, which ends with it.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum TransferStep {
    /// Answered with [`ImportStatus`], as the next two are.
    Import(String, Box<Options>),
    /// An empty one ends the file.
    #[serde(skip)]
    Piece(Vec<u8>),
    Wait,
    /// Answered with whether there is such a region.
    Export(String),
    /// Answered with the export's next lines. An empty answer ends it.
    Lines,
    /// Answered with how many keys the export that has just ended left out.
    LeftOut,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ImportStatus {
    /// Those since the last answer.
    pub bad_records: Vec<BadRecord>,
    pub next: NextStep,
}

/// What the command line is to send next.
#[derive(Debug, Serialize, Deserialize)]
pub enum NextStep {
    Piece { max_bytes: usize },
    Wait,
    Ended(Result<Box<Summary>, String>),
}

/// A connection's transfer, if it has one. Only one of its steps is carried out at a time.
pub(super) type CurrentTransfer = Arc<Mutex<Option<Transfer>>>;

pub(super) enum Transfer {
    Import(Upload),
    Export(Box<Export>),
    Exported { left_out: usize },
}

/// An import whose file is still being sent or stored.
pub(super) struct Upload {
    import: Import,
    /// `None` once the whole file has come.
    pieces: Option<mpsc::Sender<Vec<u8>>>,
    bad_records: mpsc::Receiver<BadRecord>,
}

impl TransferStep {
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Piece(bytes) => [&[MARK, PIECE], &bytes[..]].concat(),
            step => [vec![MARK], serde_json::to_vec(step).expect("a step is plain data")].concat(),
        }
    }
}

pub(super) fn transfer(call: &mut Call<'_, '_>, step: &[u8], current: &CurrentTransfer) -> Attempt {
    let unknown = Refusal::Invalid("unknown step; use the command of the daemon's own version");
    let step = match step {
        [PIECE, bytes @ ..] if bytes.len() <= MAX_PIECE_BYTES => {
            TransferStep::Piece(bytes.to_vec())
        }
        json => serde_json::from_slice(json).map_err(|_| unknown)?,
    };
    let max_bytes = MAX_PIECE_BYTES.min(call.client.permit.limits.max_frame - FRAME_OVERHEAD_BYTES);
    call.defer(
        take_step(step, Arc::clone(current), Caller::of(call.guard), max_bytes),
        encode::bytes,
    )
}

async fn take_step(
    step: TransferStep,
    current: CurrentTransfer,
    caller: Caller,
    max_bytes: usize,
) -> Result<Vec<u8>, Refusal> {
    let mut current = current.lock().await;
    let upload = match (step, current.take()) {
        (TransferStep::Export(region), _) => {
            *current = match Export::begin(&caller, &region) {
                Err(Refusal::NoRegion) => None,
                begun => Some(Transfer::Export(begun?.into())),
            };
            return Ok(current.is_some().to_string().into());
        }
        (TransferStep::Lines, Some(Transfer::Export(mut export))) => {
            let lines = export.next().await?;
            *current = Some(match lines {
                Some(_) => Transfer::Export(export),
                None => Transfer::Exported { left_out: export.left_out() },
            });
            return Ok(lines.unwrap_or_default());
        }
        (TransferStep::LeftOut, Some(Transfer::Exported { left_out })) => {
            return Ok(left_out.to_string().into());
        }
        (TransferStep::Import(region, options), _) => Upload::begin(&caller, &region, *options),
        (TransferStep::Piece(bytes), Some(Transfer::Import(upload))) => upload.with(bytes),
        (TransferStep::Wait, Some(Transfer::Import(upload))) => Ok(upload),
        _ => return Err(NO_TRANSFER),
    };
    let mut bad_records = Vec::new();
    let next = match upload {
        Ok(mut upload) => match upload.wait(&mut bad_records, max_bytes).await {
            Some(next) => {
                *current = Some(Transfer::Import(upload));
                next
            }
            None => NextStep::Ended(upload.end().await),
        },
        Err(ImportFailure::Input(message)) => NextStep::Ended(Err(message)),
        Err(ImportFailure::Refused(refusal)) => return Err(refusal),
    };
    Ok(serde_json::to_vec(&ImportStatus { bad_records, next }).expect("progress is plain data"))
}

impl Upload {
    fn begin(caller: &Caller, region: &str, options: Options) -> Result<Self, ImportFailure> {
        let ((pieces, source), (reports, bad_records)) =
            (bulk::pieces(), mpsc::channel(BAD_RECORDS_A_REPLY));
        let import = Import::begin(caller, region, options, source, Some(reports))?;
        Ok(Self { import, pieces: Some(pieces), bad_records })
    }

    fn with(mut self, piece: Vec<u8>) -> Result<Self, ImportFailure> {
        let is_last = piece.is_empty();
        match self.pieces.as_ref().map(|pieces| pieces.try_send(piece)) {
            // An import that has stopped early says why in its summary.
            Some(Ok(()) | Err(mpsc::error::TrySendError::Closed(_))) => {}
            _ => return Err(Refusal::Invalid("no piece was asked for").into()),
        }
        self.pieces.take_if(|_| is_last);
        Ok(self)
    }

    async fn end(self) -> Result<Box<Summary>, String> {
        self.import.end().await.map(Box::new).map_err(|failure| failure.to_string())
    }

    /// Until there is room for a piece or a reply is full. `None` once the import has ended.
    async fn wait(
        &mut self,
        bad_records: &mut Vec<BadRecord>,
        max_bytes: usize,
    ) -> Option<NextStep> {
        while bad_records.len() < BAD_RECORDS_A_REPLY {
            let room = async { self.pieces.as_ref()?.reserve().await.ok().map(drop) };
            tokio::select! {
                biased;
                bad = self.bad_records.recv() => bad_records.push(bad?),
                Some(()) = room => return Some(NextStep::Piece { max_bytes }),
            }
        }
        Some(NextStep::Wait)
    }
}
