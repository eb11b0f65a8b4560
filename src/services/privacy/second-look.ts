import type { Context } from '../../context.js'
import { validUrls } from '../../people/list-search.js'
import { offeredAmong } from '../../relay-client/offered.js'
import { publicUrl } from '../../runtime/secrets.js'
import { plural } from '../../runtime/wording.js'
import { makePublic, restrictedOn, setDoubted } from '../../store/archive/audiences.js'

const PAGE = 500

/** Which of these events are public; undefined if there is no telling now. */
type Judge = (ids: string[]) => Promise<Set<string> | undefined>

/** Says whether all of the relay's restricted events were judged. */
async function review({ db, log }: Context, url: string, judge: Judge, signal: AbortSignal): Promise<boolean> {
  let opened = 0
  try {
    for (let after = 0; ; ) {
      signal.throwIfAborted()
      const page = await restrictedOn(db.sql, url, after, PAGE)
      const last = page.at(-1)
      if (!last) return true
      const open = await judge(page.map(({ id }) => id))
      if (!open) return false
      opened += await makePublic(
        db.sql,
        page.flatMap(({ id, seq }) => (open.has(id) ? seq : [])),
      )
      after = last.seq
    }
  } finally {
    if (opened > 0)
      log.info({ component: 'privacy' }, `${plural(opened, 'event')} from ${publicUrl(url)} became public`)
  }
}

/**
 * Makes restricted events public where the operator now says that their relay is, and where a relay that gave strangers no
 * answer now offers them. A relay that still refuses costs one request.
 */
export async function lookAgain(context: Context, signal: AbortSignal): Promise<void> {
  const { config, db, relays } = context
  for (const override of config.synchronizer.overrides) {
    const [url = override.url] = validUrls([override.url], 'typed')
    if (override.public) await review(context, url, async (ids) => new Set(ids), signal)
    // Cleared first, so that a doubt which a sync raises meanwhile stands.
    else if (config.synchronizer.enabled && (await setDoubted(db.sql, url, false))) {
      const relay = relays.to({ url: override.url, trusted: true }, { signal, private: true })
      let isJudged = false
      try {
        isJudged = await review(context, url, (ids) => offeredAmong(relay, ids), signal)
      } finally {
        relay.close()
        if (!isJudged) await setDoubted(db.sql, url, true)
      }
    }
  }
}
