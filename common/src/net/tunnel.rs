//! A stream that stands in for a UDP socket. QUIC runs through it end to end, so whoever passes the stream on can
//! neither read nor forge a call.
//!
//! Each frame's body is some datagrams, and its head is the length of each but the last.

use super::{Frame, NetError, Stream};
use parking_lot::Mutex;
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};
use std::io::{self, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use tokio::sync::mpsc;

/// QUIC needs an address for each end, though there is only one way to go.
pub(super) const FAR_END: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 1);
const DATAGRAMS_PER_FRAME: usize = 10;
/// Past this, frames are dropped as a router would drop them.
const QUEUED_FRAMES: usize = 64;

#[derive(Debug)]
pub(super) struct Tunnel {
    outgoing: mpsc::Sender<Frame>,
    incoming: Mutex<mpsc::Receiver<Frame>>,
}

impl Tunnel {
    /// The stream ends when the tunnel is dropped, and the other way round.
    pub fn over(Stream { mut sink, mut source }: Stream) -> Arc<Self> {
        let ((outgoing, mut to_send), (received, incoming)) =
            (mpsc::channel(QUEUED_FRAMES), mpsc::channel(QUEUED_FRAMES));
        tokio::spawn(async move {
            let sending = async {
                while let Some(frame) = to_send.recv().await {
                    sink.send(frame).await?;
                }
                Ok::<_, NetError>(())
            };
            let receiving = async {
                while received.send(source.receive().await?).await.is_ok() {}
                Ok(())
            };
            tokio::select! {
                ended = sending => ended,
                ended = receiving => ended,
            }
        });
        Arc::new(Self { outgoing, incoming: Mutex::new(incoming) })
    }
}

#[derive(Debug)]
struct AlwaysWritable;

impl UdpPoller for AlwaysWritable {
    fn poll_writable(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl AsyncUdpSocket for Tunnel {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(AlwaysWritable)
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        let stride = transmit.segment_size.unwrap_or(transmit.contents.len()) as u32;
        let _ = self.outgoing.try_send(Frame::with_body(&stride, transmit.contents.to_vec().into()));
        Ok(())
    }

    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let frame = ready!(self.incoming.lock().poll_recv(context)).ok_or(io::ErrorKind::BrokenPipe)?;
        let (len, stride) = (frame.body.len(), frame.message::<u32>().map_err(io::Error::other)?);
        let buffer = buffers[0].get_mut(..len).filter(|_| stride > 0).ok_or(io::ErrorKind::InvalidData)?;
        buffer.copy_from_slice(&frame.body);
        metas[0] = RecvMeta { addr: FAR_END, len, stride: stride as usize, ..RecvMeta::default() };
        Poll::Ready(Ok(1))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok((Ipv4Addr::LOCALHOST, 2).into())
    }

    fn max_transmit_segments(&self) -> usize {
        DATAGRAMS_PER_FRAME
    }

    fn max_receive_segments(&self) -> usize {
        DATAGRAMS_PER_FRAME
    }

    fn may_fragment(&self) -> bool {
        false
    }
}
