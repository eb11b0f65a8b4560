import { count } from '../../../runtime/wording.js'
import { byAbsence, type Finding, pass, sentence, unknown, warn } from './findings.js'
import { type Answer, type Asking, isAboutUs } from './interview.js'
import { isServed, NO_SAMPLE, type Sample, unanswered } from './sample.js'

/** Above the caps in common use, and about two megabytes. */
const LARGEST_PAGE = 2000

export interface PageCap {
  finding: Finding
  page: number | null
}

const hintsAtMore = ({ message }: Answer): boolean => message?.type === 'EOSE' && message.hints.includes('more')

/** Whether pages are cut where the document says. `stated` is its `max_limit`. */
export async function checkPageCap(relay: Asking, { lasting }: Sample, stated: unknown): Promise<PageCap> {
  const unmeasured = (finding: Finding): PageCap => ({ finding, page: null })
  const kinds = lasting.map(({ kind }) => kind)
  const share = (kind: number): number => kinds.filter((other) => other === kind).length
  // One kind, since a relay that withholds others after applying the limit would seem to have a cap.
  const [kind] = kinds.toSorted((a, b) => share(b) - share(a))
  if (kind === undefined) return unmeasured(NO_SAMPLE)
  const most = Number.isInteger(stated) && Number(stated) > 0 ? Number(stated) : undefined
  const filter = { kinds: [kind], limit: Math.min(most ?? Infinity, LARGEST_PAGE) }
  const statement = most ? `its document states a max_limit of ${count(most)}` : 'its document states no max_limit'

  const full = await relay.read(filter)
  if (full.end === 'refused' && !isAboutUs(full) && /\blimit\b/i.test(full.reason)) {
    return unmeasured(warn(filter, `${full.came}, and ${statement}`, 'State the largest limit in limitation.max_limit'))
  }
  if (!isServed(full)) return unmeasured(unanswered(filter, full))
  const size = full.events.length
  if (size === most) return { finding: pass(`A page holds the ${count(size)} events that it states.`), page: size }
  if (size >= filter.limit) return unmeasured(pass(`A page holds ${count(filter.limit)} events or more.`))
  if (size === 0) return unmeasured(NO_SAMPLE)

  const until = Math.min(...full.events.map(({ created_at }) => created_at)) - 1
  const older = until > 0 ? (await relay.read({ ...filter, until, limit: 10 })).events : []
  // A relay that drops deleted events after the limit may hold many more behind an empty page.
  if (!older.some(({ created_at }) => created_at <= until)) {
    return unmeasured(
      unknown(sentence(filter, `${count(size)} came, and none when asked for older ones, so no cap was seen`)),
    )
  }
  // A cap gives the same number for any limit from there up. Events that are dropped after the limit do not.
  const sizeAt = async (limit: number): Promise<number> => (await relay.read({ ...filter, limit })).events.length
  const again = await sizeAt(size + 1)
  const came = `${count(size)} events came though it holds more, and ${statement}`
  if (again > size && size <= filter.limit / 2) {
    const change = 'Answer a limit above the cap with a full page, and state the cap in limitation.max_limit'
    return unmeasured(byAbsence(warn(filter, `${came}; a smaller limit got more`, change)))
  }
  if (again !== size || (await sizeAt(size)) !== size)
    return unmeasured(unknown('Pages come short by varying amounts, as when events are withheld.'))
  if (!most && hintsAtMore(full)) return { finding: pass(`A page holds ${count(size)}, and EOSE says so.`), page: size }
  const change = `Set limitation.max_limit to ${size}, or clients take a full page for the end`
  return { finding: warn(filter, came, change), page: size }
}
