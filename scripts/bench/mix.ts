// Events like the public network's, from a seed. The shares of kinds and authors are those that BigBrotr published.
import { hash } from 'node:crypto'

/** Events a second, on average: a relay with 17,000 a day. */
export const DENSITY = 0.2
/** Per cent of all events. The first ten are published figures; the others stand for the long tail. */
const SHARES: [kind: number, share: number][] = [
  [1, 39],
  [7, 19],
  [4, 5.6],
  [0, 4.7],
  [3, 4.5],
  [6, 4.4],
  [5, 3.1],
  [9735, 2.8],
  [1059, 2.2],
  [10_002, 1.9],
  [1111, 3],
  [42, 3],
  [30_078, 2.5],
  [30_315, 2],
  [1984, 2],
  [30_023, 0.28],
  [9802, 0.02],
]
/** Keys that act again and again, for each event. They are a fifth of all keys: the others act once. */
const REGULARS = 0.022

export interface Draft {
  /** The name that the key is derived from. */
  author: string
  created_at: number
  kind: number
  tags: string[][]
  content: string
}

/** The lower the rank, the more a regular writes, and the more it is mentioned and followed. */
export const regular = (rank: number): string => `regular ${rank}`

/** A run of events, oldest first. Runs with another `part` have the same regulars, and none replaces another's. */
export class Mix {
  private state: number
  private readonly regulars: number
  private readonly words: string[]
  private readonly noise: string
  private readonly recent: { id: string; pubkey: string }[] = []
  /** How many events of each replaceable kind there were so far. */
  private readonly owned = new Map<number, number>()
  private readonly followed: string[] = []

  constructor(
    count: number,
    private readonly part: number,
    private readonly pubkeyOf: (author: string) => string,
  ) {
    this.state = 1 + part * 1_000_003
    this.regulars = Math.ceil(count * REGULARS)
    const blocks = Array.from({ length: 2 ** 15 }, (_, index) => hash('sha512', String(index), 'buffer'))
    this.noise = Buffer.concat(blocks).toString('base64')
    this.words = Array.from({ length: 5000 }, (_, rank) => this.letters(1 + Math.log(2 + rank)).toLowerCase())
    this.words.splice(40, 0, '☕', '🤙', 'こんにちは', 'größer', '"so"', 'and\n')
    this.recent.push({ id: hash('sha256', 'first'), pubkey: pubkeyOf(regular(0)) })
  }

  /** Later drafts reply and react to the notes that it is told of. */
  note(id: string, pubkey: string): void {
    if (this.recent.unshift({ id, pubkey }) > 500) this.recent.pop()
  }

  draft(index: number, since: number): Draft {
    let roll = this.random() * 100
    const [kind] = SHARES.find(([, share]) => {
      roll -= share
      return roll < 0
    }) ?? [1]
    const created_at = since + Math.max(0, Math.floor((index - this.random() * 10) / DENSITY))
    const [tags, content] = this.body(kind)
    // Or two like reactions in one second would be one event.
    if (kind === 7) tags.push(['client', index.toString(36)])
    return { author: this.author(kind, index), created_at, kind, tags, content }
  }

  private author(kind: number, index: number): string {
    const passerBy = `once ${this.part} ${index}`
    if (kind === 1059 || (kind === 1 && this.random() < 0.045)) return passerBy
    if (kind !== 0 && kind !== 3 && kind !== 10_002) return regular(this.rank(this.regulars))
    const rank = this.owned.get(kind) ?? 0
    this.owned.set(kind, rank + 1)
    return rank < this.regulars ? regular(this.part * this.regulars + rank) : passerBy
  }

  private body(kind: number): [tags: string[][], content: string] {
    const { id, pubkey } = this.recent[this.rank(this.recent.length)]
    const refers = [
      ['e', id, this.random() < 0.5 ? this.relay() : ''],
      ['p', pubkey],
    ]
    const sentence = (): string => this.text(4 + this.random() ** 3 * 200)
    switch (kind) {
      case 0:
        return [[], JSON.stringify({ name: this.letters(8), about: this.text(20), picture: this.link() })]
      case 1: {
        const tags = this.random() < 0.55 ? [...refers, ...this.some(4.2, () => ['p', this.person()])] : []
        tags.push(...this.some(this.random() < 0.25 ? 6 : 0, () => ['t', this.text(1)]))
        return [tags, this.random() < 0.2 ? `${sentence()} ${this.link()}` : sentence()]
      }
      case 3:
        return [this.follows(2 + Math.floor(this.random() ** 5.95 * 699)), '']
      case 4:
        return [[['p', this.person()]], `${this.letters(24 + this.random() ** 3 * 600)}?iv=${this.letters(24)}`]
      // What a relay was asked to delete is gone from it, so this names no event of the run.
      case 5:
        return [[['e', hash('sha256', this.letters(20))]], '']
      case 6:
        return [refers, this.random() < 0.5 ? JSON.stringify({ id, pubkey, content: sentence() }) : '']
      case 7:
        return [[...refers, ...this.some(2, () => ['k', '1'])], '+']
      case 1059:
        return [[['p', this.person()]], this.letters(900 + this.random() ** 3 * 1500)]
      case 9735: {
        const request = JSON.stringify({ pubkey: this.person(), tags: refers, sig: this.letters(128) })
        return [[...refers, ['P', this.person()], ['bolt11', this.letters(330)], ['description', request]], '']
      }
      case 10_002:
        return [[['r', this.relay()], ...this.some(10, () => ['r', this.relay()])], '']
      case 30_023:
        return [[this.name(), ['title', this.text(6)], ['t', this.text(1)]], this.text(200 + this.random() * 1200)]
      case 30_078:
        return [[this.name()], this.letters(60 + this.random() ** 3 * 1200)]
      case 30_315:
        return [[this.name()], this.text(6)]
      default:
        return [refers, sentence()]
    }
  }

  /** Most keys that are followed write nothing in the run. */
  private follows(length: number): string[][] {
    const ranks = new Set<number>()
    while (ranks.size < length) ranks.add(this.rank(Math.max(5000, 5 * this.regulars)))
    return [...ranks].map((rank) => {
      this.followed[rank] ??= rank < this.regulars ? this.pubkeyOf(regular(rank)) : hash('sha256', `silent ${rank}`)
      return ['p', this.followed[rank]]
    })
  }

  private random(): number {
    this.state = (this.state * 48_271) % 2_147_483_647
    return this.state / 2_147_483_647
  }

  /** Zipf's law: each tenfold of ranks gets the same share. */
  private rank(among: number): number {
    return Math.floor(3 * (1 + among / 3) ** this.random()) - 3
  }

  private some(below: number, tag: () => string[]): string[][] {
    return Array.from({ length: this.random() * below }, tag)
  }

  private letters(length: number): string {
    const start = Math.floor(this.random() * (this.noise.length - length))
    return this.noise.slice(start, start + length)
  }

  private text(words: number): string {
    return Array.from({ length: words }, () => this.words[this.rank(this.words.length)]).join(' ')
  }

  private person = (): string => this.pubkeyOf(regular(this.rank(this.regulars)))
  private relay = (): string => `wss://relay${this.rank(1000)}.example.com`
  private link = (): string => `https://example.com/${this.letters(43)}.jpg`
  private name = (): string[] => ['d', this.letters(12) + this.state.toString(36)]
}
