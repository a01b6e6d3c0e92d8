//! Answers each line of standard input with `ok` and some words, or `error` and a reason.
//! Bytes are in hex.
//!
//!     time WORK COUNT MESSAGE    nanoseconds for COUNT runs, and the last one's result as JSON
//!     convert FROM TO MESSAGE    the message in another codec, json or compact
//!     put CAPACITY BLOB...       a new arena's bytes, and each blob's reference as JSON, or null
//!     get ARENA REFERENCE        the blob

#[cfg(feature = "0.56.0")]
use new as lazily;
#[cfg(feature = "0.12.3")]
use old as lazily;

use lazily::{IpcMessage, ShmBlobArena, ShmBlobRef};
use std::{error::Error, hint::black_box, io, time::Instant};

type Answer = Result<String, Box<dyn Error>>;

fn main() -> io::Result<()> {
    for line in io::stdin().lines() {
        match answer(&line?.split(' ').collect::<Vec<&str>>()) {
            Ok(words) => println!("ok {words}"),
            Err(reason) => println!("error {}", reason.to_string().escape_debug()),
        }
    }
    Ok(())
}

fn answer(words: &[&str]) -> Answer {
    match words {
        ["time", work, count, message] => time(work, count.parse()?, hex::decode(message)?),
        ["convert", from, to, message] => convert(from, to, &hex::decode(message)?),
        ["put", capacity, blobs @ ..] => put(capacity.parse()?, blobs),
        ["get", arena, reference] => {
            let arena: ShmBlobArena = ShmBlobArena::from_buffer(hex::decode(arena)?)?;
            Ok(hex::encode(arena.read_blob(serde_json::from_str(reference)?)?))
        }
        _ => Err("unknown request".into()),
    }
}

fn convert(from: &str, to: &str, bytes: &[u8]) -> Answer {
    let message: IpcMessage = match from {
        "json" => IpcMessage::decode_json(bytes)?,
        _ => IpcMessage::decode_binary(bytes)?,
    };
    Ok(hex::encode(match to {
        "json" => message.encode_json()?,
        _ => message.encode_binary()?,
    }))
}

/// Each blob has its index for an epoch.
fn put(capacity: usize, blobs: &[&str]) -> Answer {
    let mut arena: ShmBlobArena = ShmBlobArena::with_capacity(capacity)?;
    let mut references: Vec<String> = Vec::new();
    for (epoch, blob) in (0..).zip(blobs) {
        let reference: Option<ShmBlobRef> = arena.write_blob(epoch, &hex::decode(blob)?).ok();
        references.push(serde_json::to_string(&reference)?);
    }
    Ok(format!("{} {}", hex::encode(arena.bytes()), references.join(" ")))
}

/// The encoders are those behind the crate's methods, given a buffer to reuse as ours are.
fn time(work: &str, count: usize, mut json: Vec<u8>) -> Answer {
    let message: IpcMessage = IpcMessage::decode_json(&json)?;
    let mut decoded: Option<IpcMessage> = None;
    let start: Instant = Instant::now();
    for _ in 0..count {
        match work {
            "decode" => decoded = Some(IpcMessage::decode_json(black_box(&json))?),
            "encode" => {
                json.clear();
                serde_json::to_writer(&mut json, black_box(&message))?;
            }
            "postcard" => {
                let bytes: &[u8] = postcard::to_slice(black_box(&message), &mut json)?;
                decoded = Some(IpcMessage::decode_binary(black_box(bytes))?);
            }
            _ => return Err("unknown work".into()),
        }
    }
    let nanoseconds: u128 = start.elapsed().as_nanos();
    if let Some(decoded) = decoded {
        json = decoded.encode_json()?;
    }
    Ok(format!("{nanoseconds} {}", hex::encode(json)))
}
