// Work that need only be done for the newest wish, such as a re-solve during a drag.

// One run is in flight at most, and it is never given up, so that answers keep coming however the wishes arrive.
// The wishes that come meanwhile make one more run.
export function latestOnly(work, onError) {
  let busy = false;
  const wish = async () => {
    wish.waiting = true;
    if (busy) return;
    busy = true;
    while (wish.waiting) {
      wish.waiting = false;
      await work().catch(onError);
    }
    busy = false;
  };
  return wish;
}
